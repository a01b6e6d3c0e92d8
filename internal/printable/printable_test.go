package printable

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestString(t *testing.T) {
	require.Equal(t, `é "a\b" it's`, String(`é "a\b" it's`))
	require.Equal(t, `a\nb\x1b[2J\u202e\u009b\xff`, String("a\nb\x1b[2J\u202e\u009b\xff"))
}

func TestExcerpt(t *testing.T) {
	require.Equal(t, `"a\n"`, Excerpt([]byte("a\n")))
	require.Equal(t, `"`+strings.Repeat("x", 40)+`"...`, Excerpt([]byte(strings.Repeat("x", 41))))
}
