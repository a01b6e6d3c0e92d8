package gs1_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/vectors"
)

var formats = []gs1.Format{gs1.Text, gs1.Binary}

func randomFrame(rng *rand.Rand, maxPayload int) gs1.Frame {
	f := gs1.Frame{
		SID: rng.Uint64() >> rng.IntN(64), Seq: rng.Uint64() >> rng.IntN(64), Kind: gs1.Kind(rng.IntN(12)),
		HasCRC: rng.IntN(2) == 0, HasBase: rng.IntN(2) == 0, Final: rng.IntN(2) == 0,
		Payload: make([]byte, rng.IntN(maxPayload)>>rng.IntN(12)),
	}
	for i := range f.Payload {
		f.Payload[i] = "@frame{}\n\r\xff"[rng.IntN(11)]
	}
	if f.HasBase {
		f.Base[rng.IntN(32)] = byte(rng.Uint32())
	}
	return f
}

// flakyReader returns pieces of random size, with timeouts in between.
type flakyReader struct {
	io.Reader
	rng *rand.Rand
}

func (r flakyReader) Read(p []byte) (int, error) {
	if r.rng.IntN(4) == 0 {
		return 0, iotest.ErrTimeout
	}
	return r.Reader.Read(p[:1+r.rng.IntN(len(p))>>r.rng.IntN(12)])
}

func TestRoundTripOverRandomSplitsAndTimeouts(t *testing.T) {
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 1))
		format := formats[seed%2]
		var want, got []gs1.Frame
		for range 10 {
			want = append(want, randomFrame(rng, 100_000))
		}
		wire := encode(t, format, want...)
		r := gs1.NewReader(flakyReader{bytes.NewReader(wire), rng}, &gs1.ReaderOptions{Format: format})
		for {
			f, err := r.Read()
			if err == io.EOF {
				break
			}
			if !errors.Is(err, iotest.ErrTimeout) {
				require.NoError(t, err, "seed %d", seed)
				got = append(got, f.Clone())
			}
		}
		require.Equal(t, want, got, "seed %d", seed)
		require.EqualValues(t, len(wire), r.Offset())
	}
}

func TestCutInsideAFrameIsAnError(t *testing.T) {
	f := gs1.Frame{SID: 1, Payload: []byte("a\nb\n"), HasCRC: true, HasBase: true}
	for _, format := range formats {
		one := len(encode(t, format, f))
		wire := encode(t, format, f, f)
		if format == gs1.Text {
			wire = wire[:len(wire)-1] // the last newline is optional
		}
		for n := one + 1; n < len(wire); n++ {
			frames, err := readAll(bytes.NewReader(wire[:n]), format)
			require.Equal(t, []gs1.Frame{f}, frames)
			require.ErrorIs(t, err, io.ErrUnexpectedEOF)
			require.NotErrorIs(t, err, io.EOF)
		}
	}
}

// stallReader stands for a connection on which nothing more has arrived.
type stallReader struct{ t *testing.T }

func (r stallReader) Read([]byte) (int, error) {
	r.t.Fatal("waited for bytes past a complete frame")
	return 0, nil
}

func TestCompleteFrameIsNotHeldBack(t *testing.T) {
	for _, format := range formats {
		for _, size := range []int{0, 5, 100_000} {
			wire := encode(t, format, gs1.Frame{Payload: make([]byte, size)})
			src := io.MultiReader(bytes.NewReader(wire), stallReader{t})
			f, err := gs1.NewReader(src, &gs1.ReaderOptions{Format: gs1.Detect}).Read()
			require.NoError(t, err)
			require.Len(t, f.Payload, size)
		}
	}
}

func TestErrorsSayWhereAndWhy(t *testing.T) {
	const good = "@frame{v=1 sid=1 seq=6 kind=ack len=0}\n\n"
	for _, c := range []struct {
		wire string
		code gs1.Code
		want string
	}{
		{"@frame{v=2 sid=1}\n", gs1.ErrVersion, ": version is 2, and only 1 is supported"},
		{"@frame{v=1 sid=-1}\n", gs1.ErrInvalid, `: sid is "-1", not a decimal number below 2^64`},
		{"@frame{v=1 sid=1 seq=7 len=0}\n", gs1.ErrInvalid, " (sid 1, seq 7): the header has no kind"},
		{"@frame{v=1 sid=1 seq=7 kind=\x1b}\n", gs1.ErrInvalid, ` (sid 1, seq 7): kind is "\x1b", not a lower-case kind name or a number up to 255`},
		{"@frame{v=1 sid=1 seq=7 kind=0 len=9}\nab", gs1.ErrInvalid, " (sid 1, seq 7): the stream ends after 2 of 9 payload bytes"},
		{"@frame{v=1 sid=1 seq=7 kind=0 len=1}\nab", gs1.ErrInvalid, ` (sid 1, seq 7): "b" follows the 1 bytes of payload, not a newline: len is wrong`},
		{"@frame{v=1 sid=1 seq=7 kind=0 len=3}\r\na\r\nb\r\n", gs1.ErrInvalid, " (sid 1, seq 7): no newline follows the 3 bytes of payload: were the line ends converted to CRLF?"},
		{"\ufeff" + good, gs1.ErrInvalid, `: expected "@frame{", found a UTF-8 byte-order mark`},
		{"\n" + good, gs1.ErrInvalid, `: expected "@frame{", found a blank line`},
		{"@frame{" + strings.Repeat(" ", 1<<16), gs1.ErrHeaderTooLarge, ": the header line is above the limit of 65536 bytes (ReaderOptions.MaxHeaderBytes)"},
	} {
		r := gs1.NewReader(strings.NewReader(good+c.wire), nil)
		_, err := r.Read()
		require.NoError(t, err)
		for range 2 { // the fault is permanent
			_, err = r.Read()
			require.ErrorIs(t, err, c.code)
			require.EqualError(t, err, "gs1: frame at byte 40"+c.want)
		}
	}
}

// Wherever len then falls, no frame is delivered.
func TestConvertedLineEndsAreNamed(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		f := gs1.Frame{Payload: make([]byte, random.IntN(8)), HasCRC: random.IntN(2) == 0}
		for i := range f.Payload {
			f.Payload[i] = "\n@x"[random.IntN(3)]
		}
		for _, lineEnd := range []string{"\r\n", "\r"} {
			converted := bytes.ReplaceAll(encode(t, gs1.Text, f, f), []byte("\n"), []byte(lineEnd))
			_, err := gs1.NewReader(bytes.NewReader(converted), nil).Read()
			require.ErrorContains(t, err, "were the line ends converted", "%q", converted)
		}
	}
}

func TestHeaderLimitIncludesTheNewline(t *testing.T) {
	const line = "@frame{v=1 sid=1 seq=6 kind=ack len=0}\n"
	_, err := gs1.NewReader(strings.NewReader(line), &gs1.ReaderOptions{MaxHeaderBytes: len(line)}).Read()
	require.NoError(t, err)
	_, err = gs1.NewReader(strings.NewReader(line), &gs1.ReaderOptions{MaxHeaderBytes: len(line) - 1}).Read()
	require.ErrorIs(t, err, gs1.ErrHeaderTooLarge)
}

func TestDeclaredLengthIsNotAllocated(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readAll(strings.NewReader("@frame{v=1 sid=0 seq=0 kind=doc len=67108864}\nabc"), gs1.Text)
	runtime.ReadMemStats(&after)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20))
}

// loopReader repeats its bytes for ever.
type loopReader struct {
	data []byte
	pos  int
}

func (r *loopReader) Read(p []byte) (int, error) {
	n := copy(p, r.data[r.pos:])
	r.pos = (r.pos + n) % len(r.data)
	return n, nil
}

func TestNoAllocationPerFrame(t *testing.T) {
	for _, format := range formats {
		for _, size := range []int{0, 64, 64 << 10} {
			f := gs1.Frame{SID: 1 << 60, Kind: 200, Payload: make([]byte, size), HasCRC: true, HasBase: true, Final: true}
			r := gs1.NewReader(&loopReader{data: encode(t, format, f)}, &gs1.ReaderOptions{Format: format})
			w := gs1.NewWriter(io.Discard, &gs1.WriterOptions{Format: format})
			var err error
			allocs := testing.AllocsPerRun(100, func() {
				if f, err = r.Read(); err == nil {
					err = w.Write(f)
				}
			})
			require.NoError(t, err)
			require.Zero(t, allocs, "format %d, %d bytes", format, size)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range []string{"gs1/frames.jsonl", "gs1/binary.jsonl", "gs1/rejects.jsonl"} {
		for _, v := range vectors.Load[vector](f, file) {
			f.Add(v.wire())
		}
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		frames, err := readAll(bytes.NewReader(wire), gs1.Detect)
		split, splitErr := readAll(iotest.OneByteReader(bytes.NewReader(wire)), gs1.Detect)
		require.Equal(t, frames, split)
		require.Equal(t, err == nil, splitErr == nil)
		for _, format := range formats {
			again, err := readAll(bytes.NewReader(encode(t, format, frames...)), format)
			require.NoError(t, err)
			require.Equal(t, frames, again)
		}
	})
}

func BenchmarkRead(b *testing.B) {
	for name, size := range map[string]int{"64B": 64, "64KiB": 64 << 10} {
		b.Run(name, func(b *testing.B) {
			frame := encode(b, gs1.Text, gs1.Frame{SID: 1, Seq: 12345, Payload: make([]byte, size), HasCRC: true})
			r := gs1.NewReader(&loopReader{data: bytes.Repeat(frame, 1+(256<<10)/size)}, nil)
			b.SetBytes(int64(size))
			for b.Loop() {
				if _, err := r.Read(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
