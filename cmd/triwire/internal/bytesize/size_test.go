package bytesize

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSizeFlag(t *testing.T) {
	for text, want := range map[string]Size{"1": 1, "64KiB": 64 << 10, "2m": 2 << 20, "3 MB": 3e6, "-1": 0, "1x": 0, "kb": 0, "1bb": 0, "99999999999g": 0} {
		var s Size
		require.Equal(t, want == 0, s.Set(text) != nil, text)
		require.Equal(t, want, s, text)
	}
}

func FuzzSizeFlag(f *testing.F) {
	for _, seed := range []string{"64KiB", "2 mb", "1,2, 3", "-1.5", "true"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var s Size
		if s.Set(text) == nil {
			require.Positive(t, s)
		}
	})
}
