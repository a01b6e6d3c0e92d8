//go:build unix

package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTextThatLooksLikeAnOptionIsPrintedAsItIs(t *testing.T) {
	file := filepath.Join(writeTree(t, map[string]string{"Options.MaxDepth": "[[[]]]"}), "Options.MaxDepth")
	o := triwire(t, "", "glyph", "hash", "--max-depth", "1", file)
	o.failed(t, file+": ")
	require.True(t, strings.HasSuffix(o.stderr, "deeper than 1 (--max-depth)\n"), o.stderr)

	p := startProcessor(t, "--exec", `echo "no such field: Options.Codec" >&2; exit 1`)
	o = p.send("", t.TempDir(), writeTree(t, map[string]string{"Options.Session.cs": "x"}))
	require.Regexp(t, `^triwire: Options\.Session\.cs: .*: no such field: Options\.Codec\n`, o.stderr)
}

func TestBothEndsNameTheProcessorsFlag(t *testing.T) {
	p := startProcessor(t, "--max-entity", "4")
	p.send("12345", "-", "-").failed(t, "(--max-entity)")
	require.Contains(t, p.await("TOO_LARGE"), "(--max-entity)")
}
