package zipread_test

import (
	"archive/zip"
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/zipread"
)

func sectionOf(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func TestMoreEntriesThanSixteenBitsCount(t *testing.T) {
	const entries = 1<<16 + 5
	var archive bytes.Buffer
	archive.WriteString("a prefix, which the offsets do not count")
	w := zip.NewWriter(&archive)
	for i := range entries {
		if _, err := w.CreateRaw(&zip.FileHeader{Name: strconv.Itoa(i)}); err != nil {
			t.Fatal(err)
		}
	}
	require.NoError(t, w.Close())

	r, err := zipread.NewReader(sectionOf(archive.Bytes()))
	require.NoError(t, err)
	var last *zipread.Entry
	for err == nil {
		var e *zipread.Entry
		if e, err = r.Next(); err == nil {
			last = e
		}
	}
	require.Equal(t, io.EOF, err)
	require.Equal(t, strconv.Itoa(entries-1), last.Name)
	_, err = r.Open(last)
	require.NoError(t, err)
}

// What both this package and archive/zip can read of an entry is the same.
func FuzzReader(f *testing.F) {
	samples, err := filepath.Glob("../../stage/testdata/*.zip")
	require.NoError(f, err)
	require.NotEmpty(f, samples)
	for _, name := range samples {
		sample, err := os.ReadFile(name)
		require.NoError(f, err)
		f.Add(sample)
	}

	f.Fuzz(func(t *testing.T, archive []byte) {
		r, err := zipread.NewReader(sectionOf(archive))
		if err != nil {
			return
		}
		standard, _ := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
		for i := 0; ; i++ {
			e, err := r.Next()
			if err != nil {
				return
			}
			got, err := readAll(r.Open(e))
			if err != nil {
				continue
			}
			require.Len(t, got, int(e.Size))

			isSameEntry := standard != nil && i < len(standard.File) && standard.File[i].Name == e.RawName
			if !isSameEntry || e.Mode.IsDir() {
				continue
			}
			if want, err := readAll(standard.File[i].Open()); err == nil {
				require.Equal(t, want, got)
			}
		}
	})
}

func readAll(r io.Reader, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}
