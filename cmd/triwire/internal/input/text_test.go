package input

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func FuzzEachLine(f *testing.F) {
	f.Add("a\r\nb\r\rc\n\n\r\nd")
	f.Fuzz(func(t *testing.T, text string) {
		lines := func(r io.Reader) (all []string, err error) {
			err = EachLine(r, 1<<20, "", func(line []byte) error {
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
