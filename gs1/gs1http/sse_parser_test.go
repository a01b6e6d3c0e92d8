package gs1http

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// plainEvents follows the HTML Standard step by step, on the whole stream at once.
func plainEvents(stream string) (events []string) {
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(stream, "\ufeff")), "\n")
	var name, id, data string
	for _, line := range lines[:len(lines)-1] {
		field, value, _ := strings.Cut(line, ":")
		switch value = strings.TrimPrefix(value, " "); {
		case line == "":
			if data != "" {
				events = append(events, fmt.Sprintf("%q %q %q", name, id, data))
			}
			name, id, data = "", "", ""
		case field == "event":
			name = value
		case field == "data":
			data += value + "\n"
		case field == "id" && !strings.Contains(value, "\x00"):
			id = value
		}
	}
	return events
}

func FuzzEventParser(f *testing.F) {
	for size := range uint8(5) {
		f.Add([]byte("\ufeffdata: a\r\ndata\r\nid: 1\r\n\r\n: comment\n\nevent:x\rdata:  b\rid:\x00\r\rdata: c\n\ndata: cut\n"), size)
	}
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		var parser eventParser
		var events []string
		for chunk := range slices.Chunk(stream, int(size)+1) {
			for len(chunk) > 0 {
				rest, e, ok := parser.parse(chunk)
				if chunk = rest; ok {
					events = append(events, fmt.Sprintf("%q %q %q", e.name, e.id, e.data))
				}
			}
		}
		require.Equal(t, plainEvents(string(stream)), events)
	})
}
