package stage

import (
	"fmt"
	"io"
	"io/fs"
	"iter"
	"mime"
	"path"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/pipestream"
)

// Folder yields each regular file of fsys, in lexical order and with its name as
// [KeyPath]. Links and devices are left out. Give the parts to [Send].
func Folder(fsys fs.FS) iter.Seq2[*pipestream.Entity, error] {
	return func(yield func(*entity, error) bool) {
		err := fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			if !entry.Type().IsRegular() {
				return nil
			}

			file, err := fsys.Open(name)
			if err != nil {
				return err
			}
			defer file.Close()
			info, err := file.Stat()
			if err != nil {
				return err
			}
			if !yield(fileEntity(escapeName(name), file, info.Size()), nil) {
				return fs.SkipAll
			}
			return nil
		})
		if err != nil {
			yield(nil, err)
		}
	}
}

// fileEntity returns the part for one file of a folder or an archive.
func fileEntity(name string, body io.Reader, size int64) *entity {
	h := pipestream.Header{
		ContentType: mime.TypeByExtension(path.Ext(name)),
		Metadata:    map[string]string{KeyPath: name},
	}
	return &entity{Header: h, Body: body, Size: size}
}

// escapeName makes a name valid UTF-8. Each byte that is not becomes %XX, which keeps different bytes apart.
func escapeName(name string) string {
	var b strings.Builder
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&b, "%%%02X", name[0])
		} else {
			b.WriteString(name[:size])
		}
		name = name[size:]
	}
	return b.String()
}
