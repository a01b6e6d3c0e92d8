package main

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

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

func FuzzFlagValues(f *testing.F) {
	for _, seed := range []string{"64KiB", "2 mb", "1,2, 3", "-1.5", "true"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var s size
		if s.Set(text) == nil {
			require.Positive(t, s)
		}
		if ids, err := parseIDs[lazily.NodeID](text); err == nil {
			require.NotEmpty(t, ids)
		}
		for _, spelling := range spellings {
			if payload, err := spelling.parse(text); err == nil {
				_, err := spelling.show(payload)
				require.NoError(t, err)
			}
		}
	})
}

func FuzzEachLine(f *testing.F) {
	f.Add("a\r\nb\r\rc\n\n\r\nd")
	f.Fuzz(func(t *testing.T, text string) {
		lines := func(r io.Reader) (all []string, err error) {
			err = eachLine(r, 1<<20, "", func(line []byte) error {
				all = append(all, string(line))
				return nil
			})
			return all, err
		}
		text = "a" + text // and so no byte-order mark
		want, wantErr := lines(strings.NewReader(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)))
		got, err := lines(iotest.OneByteReader(strings.NewReader(text)))
		require.Equal(t, want, got)
		require.Equal(t, wantErr, err)
	})
}
