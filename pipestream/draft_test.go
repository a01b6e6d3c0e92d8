package pipestream

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryTestThatTheManualCitesExists(t *testing.T) {
	var tests strings.Builder
	require.NoError(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") || strings.HasSuffix(path, ".txt") {
			tests.Write(must(os.ReadFile(path)))
		}
		return err
	}))
	_, table, _ := strings.Cut(string(must(os.ReadFile("../docs/pipestream-draft.md"))), "## Requirements and their tests")
	cited := regexp.MustCompile("`(Test\\w+)`|\"([^\"]+)\"").FindAllStringSubmatch(table, -1)
	require.NotEmpty(t, cited)
	for _, m := range cited {
		require.True(t, strings.Contains(tests.String(), "func "+m[1]+"(t ") || strings.Contains(tests.String(), "== "+m[2]+"\n"), m[0])
	}
}
