package stage_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

// unpacked lists an archive: "path=content" for a file, "path!" for one that fails, and
// "path-" for one that is left out. The archive is read as a stream and as a file, which have to agree.
func unpacked(t *testing.T, h pipestream.Header, archive string) ([]string, error) {
	t.Helper()
	list := func(body io.Reader) (lines []string, last error) {
		opts := &stage.ArchiveOptions{OnSkip: func(path string) { lines = append(lines, path+"-") }}
		for part, err := range stage.Archive(opts)(t.Context(), &pipestream.Entity{Header: h, Body: body, Size: -1}) {
			if err != nil {
				return lines, err
			}
			lines = append(lines, describe(part))
		}
		return lines, nil
	}

	streamed, streamErr := list(struct{ io.Reader }{strings.NewReader(archive)})
	lines, err := list(io.NewSectionReader(strings.NewReader(archive), 0, int64(len(archive))))
	require.Equal(t, lines, streamed)
	require.Equal(t, fmt.Sprint(err), fmt.Sprint(streamErr))
	return lines, err
}

func describe(part *pipestream.Entity) string {
	content, err := io.ReadAll(part.Body)
	if err != nil {
		return part.Metadata[stage.KeyPath] + "!"
	}
	if len(content) > 100 {
		content = fmt.Appendf(nil, "%d bytes", len(content))
	}
	return part.Metadata[stage.KeyPath] + "=" + string(content)
}

// storedZip returns a zip with those headers, in which each member has "x".
func storedZip(headers ...zip.FileHeader) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, h := range headers {
		content := "x"
		if strings.HasSuffix(h.Name, `\`) {
			content = ""
		}
		writeStored(w, h, content)
	}
	Must(0, w.Close())
	return b.String()
}

func writeStored(w *zip.Writer, h zip.FileHeader, content string) {
	h.CRC32 ^= crc32.ChecksumIEEE([]byte(content))
	h.CompressedSize64 = uint64(len(content))
	h.UncompressedSize64 = h.CompressedSize64
	Must(io.WriteString(Must(w.CreateRaw(&h)), content))
}

// emptyTar returns a tar of entries without content.
func emptyTar(headers ...tar.Header) string {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, h := range headers {
		Must(0, w.WriteHeader(&h))
	}
	Must(0, w.Close())
	return b.String()
}

func unicodePath(stored, text string) []byte {
	field := binary.LittleEndian.AppendUint16([]byte("up"), uint16(5+len(text)))
	field = binary.LittleEndian.AppendUint32(append(field, 1), crc32.ChecksumIEEE([]byte(stored)))
	return append(field, text...)
}

func TestArchivesThatToolsMade(t *testing.T) {
	long := strings.Repeat("long-", 24) + "name.txt"
	plain := []string{"a.txt=one", "café.txt=two", "d/empty="}
	withLinks := slices.Concat(plain, []string{"d/" + long + "=three", "hard-", "soft-", "fifo-", "sparse=1048577 bytes"})
	for name, want := range map[string][]string{
		"gnu.tar.gz":          withLinks,
		"gnu-pax.tar.gz":      withLinks,
		"bsd-pax.tar.gz":      withLinks,
		"bsd-padded.tar.gz":   plain,
		"gnu-v7.tar.bz2":      plain,
		"gnu-listed.tar.gz":   plain,
		"git.tar.gz":          plain,
		"infozip.zip":         slices.Concat(plain, []string{"soft-"}),
		"infozip-zip64.zip":   plain,
		"infozip-piped.zip":   {"-=one"},
		"infozip-program.zip": plain,
		"bsd-streamed.zip":    plain,
		"7z-bzip2.zip":        {"text=3893 bytes"},
	} {
		got, err := unpacked(t, pipestream.Header{}, string(Must(os.ReadFile(filepath.Join("testdata", name)))))
		require.NoError(t, err, name)
		require.ElementsMatch(t, want, got, name)
	}

	got, err := unpacked(t, pipestream.Header{}, string(Must(os.ReadFile("testdata/7z-mixed.zip"))))
	require.Equal(t, []string{"a.txt=one", "aes!", "deflate64!", "lzma!", "zipcrypto!"}, got)
	require.ErrorContains(t, err, `"aes" cannot be read: it is encrypted`)
	require.ErrorIs(t, err, pipestream.ErrPermanent)
}

func TestWhatAnArchiveYields(t *testing.T) {
	const appleDouble = "\x00\x05\x16\x07 attributes"
	const fromUnix = 3 << 8
	one, two := tarOf("a", "1"), tarOf("b", "2")
	for name, c := range map[string]struct{ archive, want string }{
		"empty tar":           {strings.Repeat("\x00", 10240), ""},
		"empty zip":           {zipOf(), ""},
		"one block of zeros":  {one[:3*512], "a=1"},
		"joined tars":         {one + strings.Repeat("\x00", 4096) + two, "a=1 b=2"},
		"joined gzipped tars": {gzipOf(one) + "\x00\x00\x00" + gzipOf(two), "a=1 b=2"},
		"tar in two gzips":    {gzipOf(one[:700]) + gzipOf(one[700:]), "a=1"},
		"text after a tar":    {one + "signed", "a=1 .-"},
		"name like a magic":   {tarOf("BZh9.txt", "1"), "BZh9.txt=1"},
		"zip with padding":    {zipOf("a", "1") + "\x00\x00\x00", "a=1"},
		"office file":         {zipOf("a.docx", zipOf("word/document.xml", "1")), fmt.Sprintf("a.docx=%d bytes", len(zipOf("word/document.xml", "1")))},
		"macOS zip":           {zipOf("a", "1", "__MACOSX/", "", "__MACOSX/._a", appleDouble), "a=1 __MACOSX/._a-"},
		"macOS tar":           {tarOf("./._in.zip", appleDouble, "./in.zip", zipOf("a", "1"), "._b", "2"), "._in.zip- in.zip/a=1 ._b=2"},
		"Windows folders":     {storedZip(zip.FileHeader{Name: `d\`}, zip.FileHeader{Name: `d\a`}), "d/a=x"},
		"encodings": {storedZip(
			zip.FileHeader{Name: "\x81ber"},
			zip.FileHeader{Name: "\xfcber", CreatorVersion: fromUnix},
			zip.FileHeader{Name: "??", Extra: unicodePath("??", "日本")},
			zip.FileHeader{Name: "renamed", Extra: unicodePath("before", "stale")},
		), "über=x %FCber=x 日本=x renamed=x"},
		"special entries": {emptyTar(
			tar.Header{Name: "label", Typeflag: 'V'},
			tar.Header{Name: "null", Typeflag: tar.TypeChar},
			tar.Header{Name: "a"},
			tar.Header{Name: "b", Typeflag: tar.TypeLink, Linkname: "a"},
		), "null- a= b-"},
		"a file that was added again": {tarOf("a", "1", "./a", "2"), "a=1 a=2"},
		"names that would be one": {
			tarOf("x%E9.txt", "1", "x\xe9.txt", "2", "x%E9~2.txt", "3", "x\xe9.txt", "4", "d/e", "5", `d\e`, "6", "/d/e", "7"),
			"x%E9.txt=1 x%E9~2.txt=2 x%E9~2~2.txt=3 x%E9~2.txt=4 d/e=5 d/e~2=6 d/e~3=7",
		},
		"a folder named as an archive": {tarOf("in.zip/a", "1", "in.zip", zipOf("a", "2")), "in.zip/a=1 in.zip/a~2=2"},
	} {
		got, err := unpacked(t, pipestream.Header{}, c.archive)
		require.NoError(t, err, name)
		require.Equal(t, c.want, strings.Join(got, " "), name)
	}
}

func TestOneCompressedFile(t *testing.T) {
	require.Equal(t, []string{"d/a.txt.gz/a.txt=text"}, Must(unpacked(t, named("d/a.txt.gz"), gzipOf("text"))))
	require.Equal(t, []string{"in.zip.gz/in.zip/a=1"}, Must(unpacked(t, named("in.zip.gz"), gzipOf(zipOf("a", "1")))))
	for _, h := range []pipestream.Header{{}, named("a.tar.gz")} {
		_, err := unpacked(t, h, gzipOf("text"))
		require.ErrorContains(t, err, "holds no tar")
	}
}

func TestAMemberFailsAlone(t *testing.T) {
	cut := gzipOf(tarOf("x", "1", "y", strings.Repeat("2", 2000))[:2000])
	around := func(h zip.FileHeader) string {
		return storedZip(zip.FileHeader{Name: "a"}, h, zip.FileHeader{Name: "z"})
	}
	for _, c := range []struct{ archive, want, says string }{
		{around(zip.FileHeader{Name: "b", Flags: 1}), "a=x b! z=x", `"b" cannot be read: it is encrypted`},
		{around(zip.FileHeader{Name: "b", Method: 9}), "a=x b! z=x", "Deflate64"},
		{around(zip.FileHeader{Name: "b", CRC32: 1}), "a=x b! z=x", "checksum"},
		{around(zip.FileHeader{Name: "b.zip"}), "a=x b.zip! z=x", `"b.zip" is not a sound tar or zip`},
		{tarOf("b.tar", "7z\xbc\xaf\x27\x1c", "z", "x"), "b.tar! z=x", "7z format"},
		{tarOf("b.tgz", cut, "z", "x"), "b.tgz/x=1 b.tgz/y! b.tgz! z=x", "unexpected EOF"},
		{emptyTar(tar.Header{Name: "b", Typeflag: 'M'}, tar.Header{Name: "z"}), "b! z=", "another volume"},
	} {
		got, err := unpacked(t, pipestream.Header{}, c.archive)
		require.Equal(t, c.want, strings.Join(got, " "))
		require.ErrorContains(t, err, c.says)
		require.IsType(t, new(pipestream.Error), err)
		require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
	}
}

func TestTheSenderHearsOfEachMemberThatItLacks(t *testing.T) {
	archive := tarOf("a", "x", "link", "->a", "in.zip", storedZip(
		zip.FileHeader{Name: "secret", Flags: 1},
		zip.FileHeader{Name: "damaged", CRC32: 1},
		zip.FileHeader{Name: "z"},
	))
	opts := &stage.ParseOptions{Policy: &pipestream.Policy{Mode: pipestream.Lenient, OnFailure: pipestream.Skip}}
	for _, parse := range []pipestream.Handler{
		stage.Parse(stage.Archive(nil), upper, opts),
		stage.Scatter(stage.Archive(nil), Connect(t, upper, nil), opts),
	} {
		result, h, err := process(t, Connect(t, parse, nil), pipestream.Header{}, archive)
		require.NoError(t, err)
		require.Equal(t, "XX", result)
		require.Equal(t, "2", h.Metadata[stage.KeyMissing])
		require.Regexp(t, `(?s)"in.zip/secret".*encrypted.*"in.zip/damaged".*checksum.*"link".*symbolic link`, h.Metadata[stage.KeyFailures])
	}
}

// The files of a gzipped tar have been yielded by the time that its checksum turns out wrong.
func TestLateDamageFailsTheWholeArchive(t *testing.T) {
	damaged := []byte(gzipOf(tarOf("x", "1")))
	damaged[len(damaged)-5]++
	opts := &stage.ParseOptions{Policy: &pipestream.Policy{Mode: pipestream.BestEffort}}
	conn := Connect(t, stage.Parse(stage.Archive(nil), upper, opts), nil)
	_, _, err := process(t, conn, pipestream.Header{}, zipOf("a", "1", "in.tgz", string(damaged)))
	require.ErrorContains(t, err, "invalid checksum")
}

func TestACutArchiveIsNeverWhole(t *testing.T) {
	var zipInZip bytes.Buffer
	w := zip.NewWriter(&zipInZip)
	writeStored(w, zip.FileHeader{Name: "a.docx"}, zipOf("inner", "1"))
	writeStored(w, zip.FileHeader{Name: "b"}, "2")
	require.NoError(t, w.Close())

	whole := tarOf("a", strings.Repeat("\x00", 512), strings.Repeat("b", 200), "2")
	const endMarker = 1024
	for archive, needed := range map[string]int{
		whole:             len(whole) - endMarker + 512,
		gzipOf(whole):     len(gzipOf(whole)),
		zipInZip.String(): zipInZip.Len(),
	} {
		for size := range needed {
			_, err := unpacked(t, pipestream.Header{}, archive[:size])
			require.ErrorIs(t, err, pipestream.CodeEntityInvalid, "%d of %d bytes", size, len(archive))
		}
	}

	// Nor is a tar whose start is damaged taken for the zip that it ends with.
	_, err := unpacked(t, pipestream.Header{}, "?"+tarOf("in.zip", zipOf("a", "1"))[1:])
	require.ErrorIs(t, err, tar.ErrHeader)
}

func TestAPieceIsNotReadAsAnArchive(t *testing.T) {
	piece := &pipestream.Entity{Body: strings.NewReader(tarOf("a", "1")), Place: pipestream.Place{Index: []int64{0}, Piece: true}}
	parts, err := list(stage.Archive(nil)(t.Context(), piece))
	require.Empty(t, parts)
	require.ErrorIs(t, err, pipestream.ErrPermanent)
}

// A countedFile counts the bytes that are read of it.
type countedFile struct {
	io.ReaderAt
	n int
}

func (f *countedFile) ReadAt(p []byte, at int64) (int, error) {
	f.n += len(p)
	return f.ReaderAt.ReadAt(p, at)
}

func TestAZipsDirectoryIsReadOnlyUpToTheLimit(t *testing.T) {
	headers := make([]zip.FileHeader, 5000)
	for i := range headers {
		headers[i].Name = fmt.Sprint(i)
	}
	archive := storedZip(headers...)
	file := &countedFile{ReaderAt: strings.NewReader(archive)}
	e := &pipestream.Entity{Body: io.NewSectionReader(file, 0, int64(len(archive)))}

	_, err := list(stage.Archive(&stage.ArchiveOptions{MaxMembers: 10})(t.Context(), e))
	require.ErrorIs(t, err, pipestream.CodeEntityTooLarge)
	require.Less(t, file.n, 10<<10)
}

// A deniedFS refuses to open what has "denied" in its name.
type deniedFS struct{ fs.FS }

func (f deniedFS) Open(name string) (fs.File, error) {
	if strings.Contains(name, "denied") {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrPermission}
	}
	return f.FS.Open(name)
}

func folderOf(t *testing.T, names ...string) string {
	dir := t.TempDir()
	for i, name := range names {
		name = filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
			t.Skipf("this file system refuses a name: %v", err)
		}
		if err := os.WriteFile(name, fmt.Append(nil, i), 0o600); err != nil {
			t.Skipf("this file system refuses a name: %v", err)
		}
	}
	return dir
}

func TestFolderWithNamesThatAreNotUTF8(t *testing.T) {
	dir := folderOf(t, "d/x\xe9.txt", "d/x%E9.txt", "d/x\xe8.txt", "\xff/sub/\xfe", "\xff/z")
	root := Must(os.OpenRoot(dir))
	defer root.Close()
	for _, fsys := range []fs.FS{os.DirFS(dir), root.FS(), deniedFS{os.DirFS(dir)}} {
		require.Equal(t,
			[]string{"d/x%E9.txt=1", "d/x%E8.txt=2", "d/x%E9~2.txt=0", "%FF/sub/%FE=3", "%FF/z=4"},
			Must(list(stage.Folder(fsys))))
	}
}

func TestFolderGoesOnAfterWhatItCannotRead(t *testing.T) {
	dir := folderOf(t, "a", "denied", "denied-folder/b", "z")
	require.NoError(t, os.Symlink("a", filepath.Join(dir, "link")))

	var got []string
	var last error
	opts := &stage.FolderOptions{OnSkip: func(path string) { got = append(got, path+"-") }}
	for part, err := range stage.FolderWith(deniedFS{os.DirFS(dir)}, opts) {
		last = err
		if err == nil {
			got = append(got, describe(part))
		}
	}
	require.Equal(t, []string{"a=0", "denied!", "denied-folder!", "link-", "z=3"}, got)
	require.True(t, os.IsPermission(last))

	_, err := list(stage.Folder(os.DirFS(filepath.Join(dir, "missing"))))
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestBytesAfterACompressedTar(t *testing.T) {
	plain := []string{"a.txt=one", "café.txt=two", "d/empty="}
	for _, name := range []string{"git.tar.gz", "gnu-v7.tar.bz2"} {
		archive := string(Must(os.ReadFile(filepath.Join("testdata", name))))
		for after, want := range map[string][]string{
			strings.Repeat("\x00", 9000): plain,
			"\r\n":                       append(plain, ".-"),
			"a signature that follows":   append(plain, ".-"),
		} {
			got, err := unpacked(t, pipestream.Header{}, archive+after)
			require.NoError(t, err, name)
			require.ElementsMatch(t, want, got, name)
		}

		// The checksum comes before such bytes, and still counts.
		damaged := []byte(archive)
		damaged[len(damaged)-2] ^= 0xff
		_, err := unpacked(t, pipestream.Header{}, string(damaged)+"\r\n")
		require.ErrorIs(t, err, pipestream.CodeEntityInvalid, name)
	}
}
