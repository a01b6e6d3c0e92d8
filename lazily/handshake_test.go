package lazily

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/vectors"
)

func negotiated(ours, theirs string) (handshake, error) {
	local, err := parseHandshake([]byte(ours))
	if err != nil {
		return local, err
	}
	remote, err := parseHandshake([]byte(theirs))
	if err != nil {
		return remote, err
	}
	return local.negotiate(remote)
}

const hello = `{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":9,"ordered_reliable":true,"peer_id":1,"session_id":"s","features":["a","b"]}`

func TestHandshakeNamesItsFirstFault(t *testing.T) {
	theirs := hello
	for _, fault := range [][3]string{
		{"session_id", `"s"`, `""`}, {"max_frame_size", "9", "0"}, {"ordered_reliable", "true", "false"}, {"codec", "json", "msgpack"},
		{"protocol_major_version", `n":1`, `n":2`}, {"protocol_id", "ipc", "rpc"}, {"features", `"a"`, "1"}, {"", "{", "["},
	} {
		theirs = strings.Replace(theirs, fault[1], fault[2], 1)
		_, err := negotiated(hello, theirs)
		require.Equal(t, fault[0], err.(*HandshakeError).Field)
	}
	_, err := negotiated(hello, strings.Replace(hello, `"peer_id":1,`, "", 1))
	require.ErrorContains(t, err, `"peer_id" is missing`)

	agreed, err := negotiated(hello, strings.NewReplacer(`"a"`, `"c"`, "9", `4,"new":{}`, `"ordered_reliable":true,`, "", `d":1`, `d":2`).Replace(hello))
	require.NoError(t, err)
	require.Equal(t, []any{uint64(4), PeerID(2), []string{"b"}}, []any{agreed.maxFrame, agreed.peer, agreed.features})
}

func TestErrorsCarryTheOptionThatTheyName(t *testing.T) {
	ours, err := parseHandshake([]byte(hello))
	require.NoError(t, err)
	for theirs, want := range map[string]option.Name{
		`{"Delta":{}}`: "Options.NoHandshake",
		strings.Replace(hello, "json", "binary", 1): "Options.Codec",
		strings.Replace(hello, `"s"`, `"t"`, 1):     "Options.Session",
		strings.Replace(hello, `"json"`, "1", 1):    "",
		strings.Replace(hello, "ipc", "rpc", 1):     "",
	} {
		_, err := ours.agreeWith([]byte(theirs))
		require.IsType(t, &HandshakeError{}, err)
		require.ErrorContains(t, err, string(want))
		name, _ := option.Of(err)
		require.Equal(t, want, name)
	}

	b, err := Postcard.Append(nil, Message{Snapshot: &Snapshot{Roots: []NodeID{1, 2}}})
	require.NoError(t, err)
	_, err = Postcard.decode(b, 1)
	require.IsType(t, &DecodeError{}, err)
	require.ErrorIs(t, err, ErrInvalid)
	require.ErrorContains(t, err, "limit of 1 (a sixteenth of Options.MaxFrameBytes)")
	name, _ := option.Of(err)
	require.Equal(t, option.Name("Options.MaxFrameBytes"), name)
}

func TestConformanceUpstreamHandshake(t *testing.T) {
	vectors.Upstream(t, "lazily/upstream/codec/capability_handshake.json", func(t *testing.T, f struct {
		Scenarios []struct {
			Local, Remote json.RawMessage
			Expected      struct {
				Compatible    bool
				Field         string
				MaxFrame      uint64 `json:"negotiated_max_frame_size"`
				Fragmentation bool   `json:"negotiated_fragmentation_supported"`
			}
		}
	},
	) {
		require.NotEmpty(t, f.Scenarios)
		for _, s := range f.Scenarios {
			agreed, err := negotiated(string(s.Local), string(s.Remote))
			if require.Equal(t, s.Expected.Compatible, err == nil); err != nil {
				require.Equal(t, s.Expected.Field, err.(*HandshakeError).Field)
				continue
			}
			require.Equal(t, []any{s.Expected.MaxFrame, s.Expected.Fragmentation}, []any{agreed.maxFrame, agreed.fragmentation})
		}
	})
}

func FuzzHandshake(f *testing.F) {
	f.Add([]byte(hello))
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := parseHandshake(b); err == nil {
			again, err := parseHandshake(h.appendJSON(nil))
			require.NoError(t, err)
			require.Equal(t, h, again)
		}
	})
}
