package integration

import (
	"bytes"
	"encoding/gob"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/integration/lines"
	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/shm"
)

func startPeer(t *testing.T, name string, args ...string) *lines.Peer {
	p, err := lines.Start(name, args...)
	require.NoError(t, err, "make integration installs it")
	t.Cleanup(func() { assert.NoError(t, p.Close()) })
	return p
}

// A crate is one version of the Rust crate lazily.
type crate struct {
	*lines.Peer
	version string
	compact lazily.Codec
}

func eachCrate(t *testing.T, test func(*testing.T, crate)) {
	for version, compact := range map[string]lazily.Codec{"0.12.3": lazily.Binary, "0.56.0": lazily.Postcard} {
		t.Run(version, func(t *testing.T) { test(t, crate{startPeer(t, "lazily-"+version), version, compact}) })
	}
}

func (c crate) convert(from, to lazily.Codec, message []byte) ([]byte, error) {
	answer, err := c.Ask("convert", from.String(), to.String(), hex.EncodeToString(message))
	if _, refused := errors.AsType[lines.Refusal](err); refused {
		return nil, err
	}
	return hex.DecodeString(must(answer, err)[0])
}

// knows reports whether the version has the kind of message.
func (c crate) knows(m lazily.Message) bool {
	return c.compact == lazily.Postcard || m.Snapshot != nil || m.Delta != nil
}

// cannotReadItsOwn is true of 0.56.0 and a compact reference, after which it expects a field that it does not write.
func (c crate) cannotReadItsOwn(from lazily.Codec, m lazily.Message) bool {
	return from == lazily.Postcard && bytes.Contains(must(lazily.JSON.Append(nil, m)), []byte(`{"SharedBlob":`))
}

func (c crate) messages(t *testing.T, n int) (all []lazily.Message) {
	for _, v := range vectors.Load[struct{ JSON string }](t, "lazily/messages.jsonl") {
		m := must(lazily.JSON.Decode([]byte(v.JSON)))
		if _, err := c.compact.Append(nil, m); err == nil && c.knows(m) {
			all = append(all, m)
		}
	}
	return append(all, randomMessages(t, c.compact, max(0, n-len(all)))...)
}

// randomMessages returns n messages that codec can carry. Their generator is internal
// to lazily, so it runs as a program.
func randomMessages(t *testing.T, codec lazily.Codec, n int) []lazily.Message {
	cmd := exec.CommandContext(t.Context(), "go", "run", "./lazily/internal/lazilytest/generate",
		"-codec", codec.String(), "-count", fmt.Sprint(n))
	cmd.Dir = ".."
	cmd.Stderr = t.Output()
	output, err := cmd.Output()
	require.NoError(t, err)

	var messages []lazily.Message
	require.NoError(t, gob.NewDecoder(bytes.NewReader(output)).Decode(&messages))
	require.Len(t, messages, n)
	return messages
}

func TestTheCrateWritesOurBytesAndReadsThem(t *testing.T) {
	eachCrate(t, func(t *testing.T, c crate) {
		codecs := []lazily.Codec{lazily.JSON, c.compact}
		for _, m := range c.messages(t, 1000) {
			for _, from := range codecs {
				for _, to := range codecs {
					if c.cannotReadItsOwn(from, m) {
						continue
					}
					theirs, err := c.convert(from, to, must(from.Append(nil, m)))
					require.NoError(t, err)
					require.Equal(t, must(to.Append(nil, m)), theirs)
					require.Equal(t, m, must(to.Decode(theirs)))
				}
			}
		}
	})
}

func TestOnlyTheNewerCrateCannotReadItsOwnReferences(t *testing.T) {
	eachCrate(t, func(t *testing.T, c crate) {
		m := lazily.Message{Delta: &lazily.Delta{Ops: []lazily.Op{lazily.CellSet(1, lazily.Value{Blob: &lazily.BlobRef{Len: 1}})}}}
		_, err := c.convert(c.compact, lazily.JSON, must(c.convert(lazily.JSON, c.compact, must(lazily.JSON.Append(nil, m)))))
		require.Equal(t, c.cannotReadItsOwn(c.compact, m), err != nil, "%v", err)
	})
}

// onPurpose reports whether we refuse an input that the crate takes for one of the reasons in the manual.
func onPurpose(ours error) bool {
	return errors.Is(ours, lazily.ErrUnsupportedKind) || slices.ContainsFunc([]string{
		"bytes follow the message",    // which usually means the other layout
		"expected '{', found \"[",     // a struct as an array
		"unknown kind of value \"Opa", // {"Opaque":null}
	}, func(reason string) bool { return strings.Contains(ours.Error(), reason) })
}

var laterField = regexp.MustCompile(`"(key|backend)":`)

func TestWeRefuseWhatTheCrateRefuses(t *testing.T) {
	eachCrate(t, func(t *testing.T, c crate) {
		agree := func(from lazily.Codec, input []byte) {
			m, ours := from.Decode(input)
			want, theirs := c.convert(from, lazily.JSON, input)
			switch {
			case ours != nil:
				skipsUnchecked := c.compact == lazily.Binary && laterField.Match(input)
				readsABackend := from == lazily.Postcard && bytes.Contains(want, []byte("SharedBlob"))
				assert.True(t, theirs != nil || onPurpose(ours) || skipsUnchecked || readsABackend, "%v %q: %v", from, input, ours)
			case c.knows(m) && !c.cannotReadItsOwn(from, m) && assert.NoError(t, theirs, "%v %q", from, input):
				if _, err := c.compact.Append(nil, m); err == nil { // or else it has fields that the version skips
					assert.Equal(t, string(want), string(must(lazily.JSON.Append(nil, m))), "%v %q", from, input)
				}
			}
		}
		for _, v := range vectors.Load[struct {
			Codec    lazily.Codec
			Input    string
			InputHex vectors.Hex `json:"input_hex"`
		}](t, "lazily/rejects.jsonl") {
			if v.Codec == lazily.JSON || v.Codec == c.compact {
				agree(v.Codec, append(v.InputHex, v.Input...))
			}
		}
		random := rand.New(rand.NewPCG(3, 4))
		for _, m := range c.messages(t, 500) {
			for _, from := range []lazily.Codec{lazily.JSON, c.compact} {
				for b, i := must(from.Append(nil, m)), 0; i < 10 && !t.Failed(); i++ {
					const likely = "\x00\x01\x02\x7f\x80\xff \"\\,:[]{}019-.eu"
					at, put := random.IntN(len(b)), likely[random.IntN(len(likely)):][:random.IntN(2)]
					agree(from, slices.Concat(b[:at], []byte(put), b[at+random.IntN(2):]))
				}
			}
		}
	})
}

func TestArenasAreTheCrates(t *testing.T) {
	eachCrate(t, func(t *testing.T, c crate) {
		random, path := rand.New(rand.NewPCG(5, 6)), filepath.Join(t.TempDir(), "arena")
		open := func(content []byte) *shm.Arena {
			require.NoError(t, os.WriteFile(path, content, 0o600))
			return must(shm.NewArena(must(os.OpenFile(path, os.O_RDWR, 0)), int64(len(content))))
		}
		for range 100 {
			capacity := 41 + random.IntN(400)
			ours, request, refs := open(make([]byte, capacity)), []string{"put", fmt.Sprint(capacity)}, []*lazily.BlobRef{}
			for epoch := range 1 + random.Uint64N(12) {
				blob := bytes.Repeat([]byte{byte(random.Uint32())}, random.IntN(capacity)>>random.IntN(6))
				request, refs = append(request, hex.EncodeToString(blob)), append(refs, ours.Put(epoch, blob)...)
			}
			require.NoError(t, ours.Close())
			answer, content := must(c.Ask(request...)), must(os.ReadFile(path))
			require.Equal(t, answer[0], hex.EncodeToString(content))

			if random.IntN(2) == 0 {
				content[random.IntN(capacity)]++
			}
			theirs := open(content)
			for i, ref := range refs {
				if require.Equal(t, answer[1+i], string(must(json.Marshal(ref)))); ref == nil {
					continue
				}
				want, refusal := c.Ask("get", hex.EncodeToString(content), answer[1+i])
				got, err := theirs.Get(*ref)
				if require.Equal(t, refusal == nil, err == nil, "%v, %v", refusal, err); err == nil {
					require.Equal(t, want[0], hex.EncodeToString(got[0]))
				}
			}
			require.NoError(t, theirs.Close())
		}
	})
}

// One C program is given each library in turn, and the same calls.
func TestTheCABIAnswersAsTheCratesDoes(t *testing.T) {
	program := filepath.Join(t.TempDir(), "ffi")
	output, err := exec.Command(tool(t, "cc"), "-Wall", "-Wextra", "-Werror", "-I", "../build", "-o", program, "testdata/ffi.c", "-ldl").CombinedOutput()
	require.NoError(t, err, string(output))

	eachCrate(t, func(t *testing.T, c crate) {
		theirs := startPeer(t, program, filepath.Join(os.Getenv("TOOLS"), "crate", "liblazily-"+c.version+".so"))
		ours, random, statuses := startPeer(t, program, "../build/liblazily.so"), rand.New(rand.NewPCG(7, 8)), map[string]bool{}
		call := func(function string, input []byte, flaw string) (status string) {
			request := []string{function, hex.EncodeToString(input) + "-"[:max(0, 1-len(input))], flaw}
			want := must(theirs.Ask(request...))
			require.Equal(t, want, must(ours.Ask(request...)), "%s of %q, with NULL for %s", function, input, flaw)
			statuses[want[0]] = true
			return want[0]
		}
		// Our _binary functions have the specification's layout, which the newer crate has left.
		for _, codec := range slices.DeleteFunc([]lazily.Codec{lazily.JSON, c.compact}, func(c lazily.Codec) bool { return c == lazily.Postcard }) {
			for _, m := range c.messages(t, 150) {
				input := must(codec.Append(nil, m))
				if random.IntN(4) == 0 {
					input = input[:random.IntN(len(input))>>random.IntN(12)]
				} else if codec == lazily.JSON && random.IntN(2) == 0 {
					input = must(json.MarshalIndent(m, "", " "))
				}
				for _, function := range []string{"ipc_message_validate_", "ipc_message_kind_", "ipc_message_clone_", "channel_send_", "channel_recv_"}[:4+random.IntN(2)] {
					call(function+codec.String(), input, []string{"nothing", "channel", "out", "ptr"}[max(0, random.IntN(12)-8)])
				}
				call("channel_len", nil, []string{"nothing", "channel", "out"}[random.IntN(3)])
			}
			for call("channel_recv_"+codec.String(), nil, "nothing") == "status=0" { //nolint:revive // until it is empty
			}
		}
		require.Len(t, statuses, 4)
	})
}
