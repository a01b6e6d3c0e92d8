package stage_test

import (
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

func TestBySizeAndByLines(t *testing.T) {
	none := pipestream.Header{}
	require.Equal(t, []string{"abc", "def", "g"}, Must(split(t, stage.BySize(3), none, "abcdefg")))
	require.Equal(t, []string{"a\nb\n", "long line\n", "c\r\nd"}, Must(split(t, stage.ByLines(4), none, "a\nb\nlong line\nc\r\nd")))

	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		text, size := make([]byte, rng.IntN(200)), 1+rng.IntN(40)
		for i := range text {
			text[i] = "xxxxxxxxxxx\n"[rng.IntN(12)]
		}
		for _, lines := range []bool{false, true} {
			s := map[bool]stage.Splitter{false: stage.BySize(size), true: stage.ByLines(size)}[lines]
			parts := Must(split(t, s, none, string(text)))
			require.Equal(t, string(text), strings.Join(parts, ""))
			require.True(t, len(parts) == 1 || !slices.Contains(parts, ""))
			for i, part := range parts {
				oneLine := !strings.Contains(strings.TrimSuffix(part, "\n"), "\n")
				require.True(t, len(part) <= size || lines && oneLine)
				require.True(t, i == len(parts)-1 || lines && strings.HasSuffix(part, "\n") || !lines && len(part) == size)
			}
		}
	}
	for _, s := range []stage.Splitter{stage.BySize(2), stage.ByLines(2), stage.Archive(nil)} {
		broken := io.MultiReader(strings.NewReader("a\nb\n"), iotest.ErrReader(io.ErrClosedPipe))
		_, err := list(s(t.Context(), &pipestream.Entity{Body: broken, Size: -1}))
		require.ErrorIs(t, err, io.ErrClosedPipe)
	}
}

func TestFolder(t *testing.T) {
	files := fstest.MapFS{"b/c.txt": {Data: []byte("1")}, "a": {}, "link": {Data: []byte("a"), Mode: fs.ModeSymlink}}
	require.Equal(t, []string{"a=", "b/c.txt=1"}, Must(list(stage.Folder(files))))
}

func TestNestedArchives(t *testing.T) {
	archive := gzipOf(tarOf(
		"./a.txt", "1", "dir/", "", "link", "->/etc/passwd", "/abs/caf\xe9", "2",
		"in.ZIP", zipOf(`win\b.txt`, "3", "deep.tgz", gzipOf(tarOf("c", "4")), "report.docx", "PK\x03\x04"),
	))
	var skipped []string
	require.Equal(t,
		[]string{"top/a.txt=1", "top/abs/caf%E9=2", "top/in.ZIP/win/b.txt=3", "top/in.ZIP/deep.tgz/c=4", "top/in.ZIP/report.docx=PK\x03\x04"},
		Must(split(t, stage.Archive(&stage.ArchiveOptions{OnSkip: func(path string) { skipped = append(skipped, path) }}), named("top"), archive)))
	require.Equal(t, []string{"top/link"}, skipped)
	require.Len(t, Must(split(t, stage.Archive(&stage.ArchiveOptions{KeepNested: true}), pipestream.Header{}, archive)), 3)
}

// badArchives each give a code, and name a member.
func badArchives() map[string][2]any {
	deep := tarOf("x", "1")
	for range 7 {
		deep = zipOf("n.zip", deep)
	}
	var many []string
	for i := range 1001 {
		many = append(many, fmt.Sprint("f", i), "")
	}
	zeros := strings.Repeat("\x00", 3<<20)
	sound := zipOf("a.txt", strings.Repeat("abc", 100))
	cut := gzipOf(tarOf("a", "1"))
	return map[string][2]any{
		deep:                                  {pipestream.CodeDepthExceeded, `"n.zip/n.zip/n.zip/n.zip/n.zip/n.zip/n.zip": archives nest deeper than 7`},
		tarOf("in.zip", zipOf(many...)):       {pipestream.CodeEntityTooLarge, `"in.zip/f999": there are more than 1000 members`},
		zipOf("a", zeros, "b", zeros):         {pipestream.CodeEntityTooLarge, `"b": the archive expands to more than 4194304 bytes`},
		tarOf("z.tgz", gzipOf(zeros+zeros)):   {pipestream.CodeEntityTooLarge, `"z.tgz": the archive expands`},
		tarOf("../evil", "1"):                 {pipestream.CodeEntityInvalid, `"../evil": the name leads out`},
		zipOf(`a\..\..\evil`, "1"):            {pipestream.CodeEntityInvalid, `"../evil": the name leads out`},
		tarOf("in.tar", tarOf("../../x", "")): {pipestream.CodeEntityInvalid, `"in.tar/../../x": the name leads out`},
		tarOf("in.zip", "no archive"):         {pipestream.CodeEntityInvalid, `"in.zip" is not a sound tar or zip`},
		tarOf("a", "12345")[:514]:             {pipestream.CodeEntityInvalid, `"a" is not a sound`},
		sound[:36] + "\xff" + sound[37:]:      {pipestream.CodeEntityInvalid, `"a.txt" is not a sound`},
		cut[:len(cut)-2]:                      {pipestream.CodeEntityInvalid, "unexpected EOF"},
		"":                                    {pipestream.CodeEntityInvalid, "it is empty"},
	}
}

var smallLimits = &stage.ArchiveOptions{MaxMembers: 1000, MaxBytes: 4 << 20}

func TestBadArchiveFailsAloneWithItsCodeAndMember(t *testing.T) {
	sink, commits := recording()
	last := Connect(t, stage.Sink(sink), nil)
	tolerant := &stage.ParseOptions{Policy: &pipestream.Policy{Mode: pipestream.BestEffort}}
	for _, parse := range []pipestream.Handler{
		stage.Parse(stage.Archive(smallLimits), stage.Sink(sink), tolerant),
		stage.Scatter(stage.Archive(smallLimits), last, tolerant),
	} {
		conn := Connect(t, parse, nil)
		for archive, want := range badArchives() {
			_, _, err := process(t, conn, pipestream.Header{}, archive)
			require.ErrorIs(t, err, want[0].(error))
			require.ErrorContains(t, err, want[1].(string))
		}
		require.Empty(t, commits)
		_, _, err := process(t, conn, pipestream.Header{}, zipOf("a", "1"))
		require.NoError(t, err)
		require.Equal(t, "[a=1] missing 0", <-commits)
	}
}

func TestExpansionRatio(t *testing.T) {
	var bomb strings.Builder // of gzip members, which together are a tar that is all padding
	for member := gzipOf(strings.Repeat("\x00", 1<<20)); bomb.Len() < 100*len(member); {
		bomb.WriteString(member)
	}
	_, err := split(t, stage.Archive(nil), named("bomb.tgz"), bomb.String())
	require.ErrorContains(t, err, `"bomb.tgz": the archive expands to more than 67108864 bytes (ArchiveOptions.MaxRatio)`)
}

func FuzzArchive(f *testing.F) {
	for archive := range badArchives() {
		if len(archive) < 5000 {
			f.Add(archive)
		}
	}
	f.Fuzz(func(t *testing.T, archive string) {
		var total int64
		for part, err := range stage.Archive(smallLimits)(t.Context(), &pipestream.Entity{Body: strings.NewReader(archive), Size: -1}) {
			if err != nil {
				require.ErrorAs(t, err, new(*pipestream.Error))
				break
			}
			require.True(t, fs.ValidPath(part.Metadata[stage.KeyPath]))
			n, _ := io.Copy(io.Discard, part.Body)
			total += n
		}
		require.LessOrEqual(t, total, smallLimits.MaxBytes)
	})
}

func FuzzByLines(f *testing.F) {
	f.Add("a\nlong line\r\n\nb", byte(3))
	f.Fuzz(func(t *testing.T, text string, size byte) {
		parts := Must(split(t, stage.ByLines(1+int(size)), pipestream.Header{}, text))
		require.Equal(t, text, strings.Join(parts, ""))
		for _, part := range parts[:len(parts)-1] {
			require.True(t, strings.HasSuffix(part, "\n"))
		}
	})
}
