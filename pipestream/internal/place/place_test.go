package place

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestText(t *testing.T) {
	for text, p := range map[string]Place{
		"":                      {},
		";a":                    {Apart: true},
		"2.0.17;pan":            {Index: []int64{2, 0, 17}, Piece: true, Apart: true, SameName: true},
		"0.9223372036854775807": {Index: []int64{0, 1<<63 - 1}},
	} {
		require.Equal(t, text, p.Encode())
		parsed, err := Parse(text)
		require.NoError(t, err)
		require.Equal(t, p, parsed)
	}

	later, err := Parse("1;xp")
	require.NoError(t, err)
	require.Equal(t, "1;p", later.Encode())

	for _, bad := range []string{".", "1.", "-1", "+1", "a", "9223372036854775808", strings.Repeat("0.", MaxDepth) + "0"} {
		_, err := Parse(bad)
		require.Error(t, err, "%.20s", bad)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("2.0.17;pan")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(p.Encode())
		require.NoError(t, err)
		require.Equal(t, p, again)
		require.LessOrEqual(t, len(p.Index), (len(text)+1)/2)
	})
}
