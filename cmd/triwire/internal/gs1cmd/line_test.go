package gs1cmd

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestParseFrameLineFaults(t *testing.T) {
	const start = `{"sid":1,"seq":0,"kind":"doc"`
	for line, cause := range map[string]string{
		`{"seq":0,"kind":0}`:                       "sid is missing",
		`{"sid":1,"seq":1.5,"kind":0}`:             "seq is missing, or not an integer",
		`{"sid":1,"seq":0}`:                        "kind is missing",
		`{"sid":1,"seq":0,"kind":256}`:             `kind "256"`,
		`[]`:                                       "a frame cannot be a JSON array",
		start + `,"paylod":"x"}`:                   `unknown field "paylod"`,
		start + `,"payload":{}}`:                   "payload cannot be a JSON object",
		start + `,"payload":"","payload_hex":""}`:  "both",
		start + `,"payload":"\ud800"}`:             "surrogate",
		start + ",\"payload\":\"\xe9\"}":           "not UTF-8",
		start + `,"payload":"x","crc":"00000000"}`: `that of the payload is "8cdc1683"`,
		start + `,"base":"ab"}`:                    "base is not 64 hex digits",
		start + `} {}`:                             "text follows",
	} {
		_, err := parseFrameLine([]byte(line))
		require.ErrorContains(t, err, cause)
	}
}

func FuzzFrameLine(f *testing.F) {
	f.Add([]byte(`{"sid":1,"seq":2,"kind":"doc","payload":"\ud83d\ude00","final":true}`))
	f.Add([]byte(`{"sid":"1","seq":0,"kind":9,"payload_hex":"ff","crc":"FF000000"}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		frame, err := parseFrameLine(line)
		if err != nil {
			return
		}
		var printed bytes.Buffer
		require.NoError(t, framePrinter(&printed)(frame))
		again, err := parseFrameLine(printed.Bytes())
		require.NoError(t, err)
		require.Equal(t, newFrameLine(frame), newFrameLine(again))
	})
}
