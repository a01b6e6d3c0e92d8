package gs1_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// A fileLayout is one way to write frames to a file.
type fileLayout struct {
	format gs1.Format
	crc    bool
}

func eachLayout(t *testing.T, test func(t *testing.T, l fileLayout, path string)) {
	for _, l := range []fileLayout{{gs1.Text, false}, {gs1.Text, true}, {gs1.Binary, false}, {gs1.Binary, true}} {
		t.Run(fmt.Sprintf("%v crc=%v", l.format, l.crc), func(t *testing.T) {
			test(t, l, filepath.Join(t.TempDir(), "events.gs1"))
		})
	}
}

// write returns the bytes of a file, and where each of its frames starts.
func (l fileLayout) write(t *testing.T, frames ...gs1.Frame) (file []byte, starts []int) {
	for _, f := range frames {
		f.HasCRC = l.crc
		starts = append(starts, len(file))
		file = append(file, encode(t, l.format, f)...)
	}
	return file, starts
}

// inflate makes a len of three digits, in the frame at start, far too large.
func (l fileLayout) inflate(file []byte, start int) []byte {
	file = slices.Clone(file)
	if l.format == gs1.Text {
		file[start+bytes.Index(file[start:], []byte("len="))+len("len=")] = '9'
	} else {
		file[start+23] ^= 1
	}
	return file
}

// reopen gives AppendFile a file, and returns what it leaves of it.
func reopen(t *testing.T, path string, file []byte) ([]byte, error) {
	defer os.Remove(path) // writing over a file makes ext4 wait for the disk
	require.NoError(t, os.WriteFile(path, file, 0o666))
	conn, err := gs1.AppendFile(path, nil)
	if err == nil {
		require.NoError(t, conn.Close())
	}
	return must(os.ReadFile(path)), err
}

func randomFrames(random *rand.Rand) []gs1.Frame {
	words := []string{"row", "\n", "@", "@frame{", "GS1", "G", "}", " ", "0123456789"}
	seqs := map[uint64]uint64{}
	var frames []gs1.Frame
	for range 4 {
		f := gs1.Frame{SID: 1 + random.Uint64N(3), Kind: gs1.KindRow, HasBase: random.IntN(4) == 0}
		f.Seq = seqs[f.SID]
		seqs[f.SID]++
		for range random.IntN(12) {
			f.Payload = append(f.Payload, words[random.IntN(len(words))]...)
		}
		frames = append(frames, f)
	}
	return frames
}

func TestOneWrongByteCostsNoFrame(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		random := rand.New(rand.NewPCG(1, 2))
		for range 2 {
			file, starts := l.write(t, randomFrames(random)...)
			for at := range file {
				for _, wrong := range []byte{file[at] ^ 1<<random.IntN(8), '1' + byte(random.IntN(9))} {
					damaged := slices.Clone(file)
					damaged[at] = wrong
					left, err := reopen(t, path, damaged)

					lastStart := starts[len(starts)-1]
					switch {
					case err != nil:
						require.ErrorAs(t, err, new(*gs1.FrameError))
						require.Equal(t, damaged, left)
					case at >= lastStart && !l.crc:
						require.True(t, bytes.HasPrefix(left, damaged[:lastStart]), "%q", damaged)
					default:
						require.True(t, bytes.HasPrefix(left, damaged), "byte %d of %q", at, damaged)
					}
				}
			}
		}
	})
}

func TestAnyCutIsRepaired(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		random := rand.New(rand.NewPCG(3, 4))
		frames := randomFrames(random)
		if l.crc {
			inner, _ := l.write(t, row(0, "a"), row(1, "b"), row(2, "c"))
			frames = append(frames, gs1.Frame{SID: 9, Kind: gs1.KindRow, Payload: append(inner, strings.Repeat(".", 40)...)})
		}
		file, starts := l.write(t, frames...)
		starts = append(starts, len(file))

		for size := range len(file) {
			next, _ := slices.BinarySearch(starts, size+1)
			want := starts[next-1]
			if lacksOnlyNewline := l.format == gs1.Text && size+1 == starts[next]; lacksOnlyNewline {
				want = size + 1
			}
			left, err := reopen(t, path, file[:size])
			require.NoError(t, err, "%q", file[:size])
			require.Equal(t, file[:want], left)
		}
	})
}

func TestTornFrameThatHoldsFrames(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		inner, _ := l.write(t, row(0, "a"), row(1, "b"))
		file, starts := l.write(t, row(0, "kept"), row(1, string(inner)+strings.Repeat(".", 60)))
		innerEnd := bytes.Index(file, inner) + len(inner)

		// What follows the inner frames shows that they are not the file's.
		left, err := reopen(t, path, file[:innerEnd+5])
		require.NoError(t, err)
		require.Equal(t, file[:starts[1]], left)

		// Without that, only a CRC can tell.
		left, err = reopen(t, path, file[:innerEnd])
		if l.crc {
			require.NoError(t, err)
			require.Equal(t, file[:starts[1]], left)
		} else {
			require.ErrorContains(t, err, "seems damaged")
			require.Equal(t, file[:innerEnd], left)
		}
	})
}

func TestWrongLenBeforeATear(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		file, starts := l.write(t, row(0, "a"), row(1, strings.Repeat("x", 100)), row(2, "b"), row(3, "torn"))
		damaged := l.inflate(file, starts[1])
		damaged[starts[2]-10] = 'y' // so that no CRC fits
		for size := starts[3]; size <= len(file); size++ {
			left, err := reopen(t, path, damaged[:size])
			require.ErrorIs(t, err, gs1.ErrInvalid)
			require.NotErrorIs(t, err, io.ErrUnexpectedEOF)
			require.ErrorContains(t, err, fmt.Sprintf("frame at byte %d (sid 1, seq 1)", starts[1]))
			require.Equal(t, damaged[:size], left)
		}
	})
}

func TestWrongLenThatEndsInsideTheLastFrame(t *testing.T) {
	l := fileLayout{format: gs1.Binary}
	file, starts := l.write(t, row(0, "a"), row(1, "ends in G"))
	file[25] += byte(len(file) - starts[1] - 1)
	left, err := reopen(t, filepath.Join(t.TempDir(), "events.gs1"), file)
	require.ErrorContains(t, err, "frame at byte 0")
	require.Equal(t, file, left)
}

func TestTearAfterAFrameThatHoldsFrames(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		inner, _ := l.write(t, row(0, "a"), row(1, "b"))
		file, starts := l.write(t, row(0, string(inner)), row(1, "torn"))
		for size := starts[1]; size < len(file)-1; size++ {
			left, err := reopen(t, path, file[:size])
			require.NoError(t, err)
			require.Equal(t, file[:starts[1]], left)
		}
	})
}

func TestAppendFileLogsWhatItCuts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	file, starts := fileLayout{}.write(t, row(0, "a"), row(1, "b"))
	require.NoError(t, os.WriteFile(path, file[:starts[1]+7], 0o666))

	var log bytes.Buffer
	closing(t, must(gs1.AppendFile(path, &gs1.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})))
	require.Contains(t, log.String(), fmt.Sprintf("offset=%d bytes=7", starts[1]))
}

func TestFollowFileReportsAWrongLen(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		for _, keepsGrowing := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				file, starts := l.write(t, row(0, "a"), row(1, strings.Repeat("x", 100)), row(2, "b"))
				out := closing(t, must(os.Create(path)))
				must(out.Write(l.inflate(file, starts[1])))
				follower := closing(t, must(gs1.FollowFile(path, nil)))
				expect(t, follower, "1 0 row")

				err := context.DeadlineExceeded
				for seq := uint64(3); seq < 8 && errors.Is(err, context.DeadlineExceeded); seq++ {
					if keepsGrowing {
						more, _ := l.write(t, row(seq, "c"))
						must(out.Write(more))
					}
					ctx, cancel := context.WithTimeout(t.Context(), time.Second/2)
					_, err = follower.Recv(ctx)
					cancel()
				}
				require.ErrorIs(t, err, gs1.ErrInvalid)
				require.ErrorContains(t, err, fmt.Sprintf("frame at byte %d", starts[1]))
			})
		}
	})
}

func TestFollowFileWaitsForAFrameThatHoldsFrames(t *testing.T) {
	eachLayout(t, func(t *testing.T, l fileLayout, path string) {
		synctest.Test(t, func(t *testing.T) {
			inner, _ := l.write(t, row(0, "a"), row(1, "b"), row(2, "c"))
			file, _ := l.write(t, row(7, string(inner)))
			out := closing(t, must(os.Create(path)))
			follower := closing(t, must(gs1.FollowFile(path, nil)))
			go func() {
				for chunk := range slices.Chunk(file, 7) {
					time.Sleep(time.Second / 2)
					must(out.Write(chunk))
				}
			}()
			require.Equal(t, inner, must(follower.Recv(t.Context())).Payload)
			time.Sleep(time.Minute)
		})
	})
}

// Whatever a file holds, AppendFile leaves it alone or makes it end after a frame.
func FuzzAppendFile(f *testing.F) {
	f.Add([]byte("@frame{v=1 sid=1 seq=0 kind=row len=90 crc=e8b7be43}\na\n@frame{v=1 sid=1 seq=1 kind=row len=1}\nb\n"))
	f.Add([]byte("GS1\x01\x03\x02" + strings.Repeat("\x00", 19) + "\x02GS1\x01GS1\x01GS"))
	path := filepath.Join(f.TempDir(), "events.gs1")
	f.Fuzz(func(t *testing.T, file []byte) {
		left, err := reopen(t, path, file)
		if err != nil {
			require.Equal(t, file, left)
			return
		}
		require.True(t, bytes.HasPrefix(file, bytes.TrimSuffix(left, []byte("\n"))))
		for _, err := range gs1.NewReader(bytes.NewReader(left), &gs1.ReaderOptions{Format: gs1.Detect}).All() {
			require.NotErrorIs(t, err, gs1.ErrInvalid)
		}
	})
}
