package main

import (
	"bufio"
	"encoding/binary"
	"io"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

// asSaved returns text as various editors would save it.
func asSaved(text string) []string {
	windows := "\ufeff\r\n" + strings.ReplaceAll(text, "\n", "\r\n \r\n")
	return []string{text, strings.TrimSuffix(text, "\n"), windows, inUTF16(binary.LittleEndian, windows), inUTF16(binary.BigEndian, windows)}
}

var (
	base       = strings.Repeat("ab", 32)
	frameLines = `{"sid":18446744073709551615,"seq":5,"kind":"patch","payload":"{}","crc":"a3a6bf43","base":"` + base + `","final":true}` + "\n" +
		`{"sid":1,"seq":0,"kind":200,"payload_hex":"ff0a"}` + "\n" +
		`{"sid":1,"seq":1,"kind":"row","payload":"<é😀\r\n"}` + "\n"
	frames = "@frame{v=1 sid=18446744073709551615 seq=5 kind=patch len=2 crc=a3a6bf43 base=sha256:" + base + " final=true}\n{}\n" +
		"@frame{v=1 sid=1 seq=0 kind=200 len=2}\n\xff\n\n" +
		"@frame{v=1 sid=1 seq=1 kind=row len=9}\n<é😀\r\n\n"
)

func TestGS1EncodeAndDecode(t *testing.T) {
	for _, text := range asSaved(frameLines) {
		require.Equal(t, frames, triwire(t, text, "gs1", "encode").ok(t))
	}
	require.Equal(t, frameLines, triwire(t, frames, "gs1", "decode").ok(t))

	binary := triwire(t, frameLines, "gs1", "encode", "--binary").ok(t)
	require.True(t, strings.HasPrefix(binary, "GS1\x01"))
	require.Equal(t, frameLines, triwire(t, "", "gs1", "decode", writeTree(t, map[string]string{"f": binary})+"/f").ok(t))
}

func TestGS1DecodeFaults(t *testing.T) {
	require.Equal(t, frameLines, triwire(t, frames+"@frame{v=1", "gs1", "decode").failed(t, "the stream ends inside the header"))
	triwire(t, strings.Replace(frames, "{}", "[]", 1), "gs1", "decode").failed(t, "header says a3a6bf43")
	triwire(t, strings.ReplaceAll(frames, "\n", "\r\n"), "gs1", "decode").failed(t, "CRLF")
	triwire(t, asSaved(frames)[3], "gs1", "decode").failed(t, "UTF-16")
	triwire(t, frames, "gs1", "decode", "--max-payload", "1").failed(t, "(--max-payload)")
	triwire(t, "", "gs1", "decode", "no\nsuch").failed(t, `no\nsuch`)
}

func TestGS1DecodeKeepsUpWithALiveStream(t *testing.T) {
	cmd := command(t, "gs1", "decode")
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	_, err = io.WriteString(in, "@frame{v=1 sid=1 seq=2 kind=ping len=0}\n\n")
	require.NoError(t, err)
	line, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	require.JSONEq(t, `{"sid":1,"seq":2,"kind":"ping","payload":""}`, line)
	require.NoError(t, in.Close())
	require.NoError(t, cmd.Wait())
}

func TestGS1EncodeFaults(t *testing.T) {
	require.Equal(t, frames, triwire(t, frameLines+"\n{\n", "gs1", "encode").failed(t, "line 5: "))
	triwire(t, inUTF16(binary.LittleEndian, frameLines), "gs1", "encode").failed(t, "UTF-16 without a byte-order mark")
}

func TestLazilyConvert(t *testing.T) {
	const message = `{"Snapshot":{"epoch":1,"nodes":[{"node":1,"type_tag":"é","state":"Opaque"}],"edges":[],"roots":[1]}}` + "\n"
	convert := func(in, from, to string, more ...string) outcome {
		return triwire(t, in, append([]string{"lazily", "convert", "--from", from, "--to", to}, more...)...)
	}
	for _, text := range asSaved(strings.ReplaceAll(message, ",", ",\n")) {
		require.Equal(t, message, convert(text, "json", "json").ok(t))
	}
	postcard := convert(message, "json", "postcard").ok(t)
	require.Equal(t, "\x00\x01\x01\x01\x02é\x02\x00\x00\x01\x01", postcard)
	require.Equal(t, message, convert(convert(postcard, "postcard", "binary").ok(t), "binary", "json").ok(t))

	require.Empty(t, convert(postcard, "binary", "json").failed(t, "the other layout"))
	convert(message, "json", "json", "--max-frame", "10").failed(t, "--max-frame")
}

func TestConformanceLazilyReplay(t *testing.T) {
	vectors.Run(t, "lazily/replay.jsonl", func(t *testing.T, v struct {
		Messages []string
		Final    string
		Awaiting bool `json:"awaiting_snapshot"`
	}) {
		o := triwire(t, asSaved(strings.Join(v.Messages, "\n"))[3], "lazily", "replay")
		require.Equal(t, v.Final+"\n", o.ok(t))
		require.Equal(t, v.Awaiting, strings.Contains(o.stderr, "waiting for a Snapshot"))
	})
}

func TestPipestreamDecode(t *testing.T) {
	const pending = "\x50\x10\x80\x00\x00\x00\x00\x07\x00\x01\x00\x00"
	const line = `{"type":"status","status":1,"entity_id":7,"scope_id":1,"depth":1}` + "\n"
	require.Equal(t, line, triwire(t, pending, "pipestream", "decode", "control").ok(t))
	require.Equal(t, line, triwire(t, pending+"\x51", "pipestream", "decode", "control").failed(t, "PIPESTREAM_ENTITY_INVALID: control frame 0x51 at byte 12"))
	triwire(t, pending, "pipestream", "decode", "control", "--layers", "0").failed(t, "PIPESTREAM_LAYER_UNSUPPORTED")
	triwire(t, pending, "pipestream", "decode", "control", "--max-depth", "0").failed(t, "PIPESTREAM_DEPTH_EXCEEDED")

	entity := "\x00\x00\x00\x24\x08\x01\x3a\x20" + strings.Repeat("\x00", 32)
	require.Contains(t, triwire(t, entity, "pipestream", "decode", "entity").failed(t, "PIPESTREAM_INTEGRITY_ERROR"), `{"entity_id":1,"checksum":"00`)
}
