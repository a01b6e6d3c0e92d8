package lazilycmd

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestLazilyReplayNamesTheLine(t *testing.T) {
	err := replay(io.Discard, strings.NewReader("{\"CrdtSync\":{}}\n\n{\"Delta\":{}}\n"), nil, 100)
	require.ErrorIs(t, err, lazily.ErrInvalid)
	require.ErrorContains(t, err, "line 3: ")
	require.ErrorContains(t, replay(io.Discard, strings.NewReader(strings.Repeat("x", 200)), nil, 100), "--max-frame")
}
