package gs1_test

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func row(seq uint64, payload string) gs1.Frame {
	return gs1.Frame{SID: 1, Seq: seq, Kind: gs1.KindRow, Payload: []byte(payload)}
}

func requireNothingYet(t *testing.T, c gs1.Conn) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	f, err := c.Recv(ctx)
	require.ErrorIs(t, err, context.DeadlineExceeded, string(f.Payload))
}

// A crash may stop the writer at any byte, while a follower has read that far.
func TestCrashAtAnyByte(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	synctest.Test(t, func(t *testing.T) {
		for _, format := range formats {
			first, torn := row(0, "first\n"), row(1, "lost @frame{ in the crash")
			whole, firstLen := encode(t, format, first, torn), len(encode(t, format, first))
			newline := map[gs1.Format]int{gs1.Text: 1}[format]
			for size := firstLen - newline; size < len(whole)-newline; size++ {
				require.NoError(t, os.WriteFile(path, whole[:size], 0o666))
				follower := must(gs1.FollowFile(path, nil))
				require.Equal(t, first, must(follower.Recv(t.Context())))
				if size%2 == 0 {
					requireNothingYet(t, follower)
				}

				file, after := must(gs1.AppendFile(path, nil)), row(1, "written after it, and a little longer")
				require.NoError(t, file.Send(t.Context(), after))
				require.NoError(t, file.Close())
				require.Equal(t, encode(t, format, first, after), must(os.ReadFile(path)))
				require.Equal(t, after, must(follower.Recv(t.Context())))
				requireNothingYet(t, follower)
				require.NoError(t, follower.Close())
			}
		}
	})
}

func TestFollowingAFileThatGrowsByTheByte(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	synctest.Test(t, func(t *testing.T) {
		file := closing(t, must(os.Create(path)))
		follower := closing(t, must(gs1.FollowFile(path, nil)))
		corrupt := row(1, "good")
		corrupt.HasCRC = true
		text := strings.Replace(string(encode(t, gs1.Text, row(0, ""), corrupt, row(2, "\n"))), "good", "evil", 1) + "junk"
		go func() {
			for i := range len(text) {
				time.Sleep(time.Second)
				must(file.WriteString(text[i : i+1]))
			}
		}()
		expect(t, follower, "1 0 row")
		_, err := follower.Recv(t.Context())
		require.ErrorContains(t, err, "frame at byte 40 (sid 1, seq 1): crc is")
		expect(t, follower, "1 2 row")
		_, err = follower.Recv(t.Context())
		require.ErrorIs(t, err, gs1.ErrInvalid)
		time.Sleep(time.Minute)
	})
}

func TestSessionsOnAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	synctest.Test(t, func(t *testing.T) {
		write := func(path string, from, to int) {
			s := gs1.NewSession(must(gs1.AppendFile(path, &gs1.Options{Sync: true})), nil)
			setSteps(t, s.Stream(1), from, to)
			time.Sleep(time.Hour)
			require.NoError(t, s.Close())
		}
		write(path, 0, 2)
		follower := closing(t, gs1.NewSession(must(gs1.FollowFile(path, nil)), nil))
		write(path, 2, 4)
		for n, want := range []string{"1 0 doc", "1 1 patch", "1 2 doc", "1 3 patch"} {
			u := next(t, follower)
			require.Equal(t, want, brief(u.Frame))
			requireState(t, step(n), u)
		}
		require.NotContains(t, string(must(os.ReadFile(path))), "ping")

		for name, replace := range map[string]func(){
			"rewritten": func() { require.NoError(t, os.WriteFile(path, must(os.ReadFile(path+".new")), 0o666)) },
			"rotated":   func() { require.NoError(t, os.Rename(path+".new", path)) },
		} {
			_ = os.Remove(path + ".new")
			write(path+".new", 10*len(name), 10*len(name)+9)
			replace()
			requireFault(t, follower, gs1.ErrGap, "started anew")
			for n := range 9 {
				requireState(t, step(10*len(name)+n), next(t, follower))
			}
		}
	})
}

func TestAppendFileRefuses(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	file := must(gs1.AppendFile(path, &gs1.Options{MaxPayloadBytes: 4}))
	require.ErrorIs(t, file.Send(t.Context(), row(0, "ok"), row(1, "too long")), gs1.ErrPayloadTooLarge)
	require.Empty(t, must(os.ReadFile(path)))
	if runtime.GOOS != "windows" {
		_, err := gs1.AppendFile(path, nil)
		require.ErrorContains(t, err, "in use by another writer")
	}
	require.NoError(t, file.Close())

	for _, text := range []string{"my notes", strings.Replace(string(encode(t, gs1.Text, row(0, "abc"), row(1, "d"))), "len=3", "len=2", 1)} {
		require.NoError(t, os.WriteFile(path, []byte(text), 0o666))
		_, err := gs1.AppendFile(path, nil)
		require.ErrorIs(t, err, gs1.ErrInvalid)
		require.Equal(t, text, string(must(os.ReadFile(path))))
	}
}
