package gs1_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// One test for each point of the specification's conformance checklist.

func readOne(t *testing.T, wire string) gs1.Frame {
	t.Helper()
	frames, err := readAll(strings.NewReader(wire), gs1.Text)
	require.NoError(t, err)
	require.Len(t, frames, 1)
	return frames[0]
}

func TestChecklist1ReadsAndWritesText(t *testing.T) {
	for kind, name := range []string{"doc", "patch", "row", "ui", "ack", "err", "ping", "pong", "8", "9"} {
		wire := "@frame{v=1 sid=0 seq=0 kind=" + name + " len=2}\n{}\n"
		f := gs1.Frame{Kind: gs1.Kind(kind), Payload: []byte("{}")}
		require.Equal(t, f, readOne(t, wire))
		require.Equal(t, wire, string(encode(t, gs1.Text, f)))
	}
}

func TestChecklist2EnforcesLengthLimits(t *testing.T) {
	read := func(length int, opts *gs1.ReaderOptions) error {
		wire := fmt.Sprintf("@frame{v=1 sid=0 seq=0 kind=doc len=%d}\nabcd\n", length)
		_, err := gs1.NewReader(strings.NewReader(wire), opts).Read()
		return err
	}
	require.ErrorIs(t, read(64<<20, nil), io.ErrUnexpectedEOF, "the limit is inclusive")
	require.ErrorIs(t, read(64<<20+1, nil), gs1.ErrPayloadTooLarge)
	require.NoError(t, read(4, &gs1.ReaderOptions{MaxPayloadBytes: 4}))
	require.ErrorContains(t, read(4, &gs1.ReaderOptions{MaxPayloadBytes: 3}), "ReaderOptions.MaxPayloadBytes")

	var buf bytes.Buffer
	w := gs1.NewWriter(&buf, &gs1.WriterOptions{MaxPayloadBytes: 3})
	require.ErrorIs(t, w.Write(gs1.Frame{}, gs1.Frame{Payload: []byte("abcd")}), gs1.ErrPayloadTooLarge)
	require.Zero(t, buf.Len())
	require.NoError(t, w.Write(gs1.Frame{Payload: []byte("abc")}))
}

func TestChecklist3VerifiesCRC(t *testing.T) {
	const wire = "@frame{v=1 sid=1 seq=5 kind=patch len=20 crc=bfa2da66}\n@patch\nset .x 1\n@end\n"
	require.Equal(t, uint32(0xbfa2da66), readOne(t, wire).CRC())
	_, err := readAll(strings.NewReader(strings.Replace(wire, ".x", ".y", 1)), gs1.Text)
	require.ErrorIs(t, err, gs1.ErrCRC)
}

func TestChecklist4ParsesBase(t *testing.T) {
	base := sha256.Sum256([]byte("{}"))
	for _, form := range []string{"sha256:%x", "%x", "sha256:%X"} {
		f := readOne(t, fmt.Sprintf("@frame{v=1 sid=1 seq=1 kind=patch len=0 base="+form+"}\n\n", base))
		require.True(t, f.HasBase)
		require.Equal(t, base, f.Base)
	}
}

func TestChecklist5ExposesEveryField(t *testing.T) {
	got := readOne(t, "@frame{v=1 sid=18446744073709551615 seq=9 kind=row len=2 crc=a3a6bf43 base=sha256:ff"+
		strings.Repeat("0", 62)+" flags=04}\n{}\n")
	require.Equal(t, gs1.Frame{
		SID: 1<<64 - 1, Seq: 9, Kind: gs1.KindRow, Payload: []byte("{}"),
		HasCRC: true, Base: [32]byte{0xff}, HasBase: true, Final: true,
	}, got)
}

func TestChecklist6NeverParsesThePayload(t *testing.T) {
	payload := []byte("\xff{[ not GLYPH\r\n@frame{v=1 sid=0 seq=0 kind=doc len=0}\n\n")
	require.Equal(t, payload, readOne(t, string(encode(t, gs1.Text, gs1.Frame{Payload: payload}))).Payload)
}

func TestChecklist7KeepsTheHeaderOutOfThePayload(t *testing.T) {
	a := readOne(t, "@frame{v=1 sid=1 seq=1 kind=doc len=10}\n{b=1  a=2}\n")
	b := readOne(t, "@frame{len=10,kind=0,seq=2,sid=3,v=1,note=x}\n{b=1  a=2}\n")
	require.Equal(t, "{b=1  a=2}", string(a.Payload))
	require.Equal(t, a.Payload, b.Payload)
	require.Equal(t, a.CRC(), b.CRC())
}
