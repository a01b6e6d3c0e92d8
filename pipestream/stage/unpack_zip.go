package stage

import (
	"io"
	"io/fs"

	"github.com/triwire/triwire/pipestream/internal/zipread"
)

// unzip yields the files of a zip, in the order of its directory.
func (u *unpacker) unzip(a archive, body io.Reader) error {
	// A zip's directory is at its end.
	whole, release, err := u.pool.Whole(body)
	if err != nil {
		return err
	}
	defer release()
	r, err := zipread.NewReader(whole)
	if err != nil {
		return err
	}

	for {
		entry, err := r.Next()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}

		m := member{
			rawName: entry.RawName,
			name:    entry.Name,
			mode:    zipMode(entry),
			size:    entry.Size,
			open:    func() (io.Reader, error) { return r.Open(entry) },
		}
		if err := u.visit(a, m); err != nil {
			return err
		}
	}
}

// zipMode returns the kind of an entry. What zip reads from a pipe or a terminal is stored
// with the mode of that, as "-" if it was standard input, and is a regular file all the same.
func zipMode(entry *zipread.Entry) fs.FileMode {
	const streams = fs.ModeNamedPipe | fs.ModeSocket | fs.ModeDevice | fs.ModeCharDevice
	if entry.Size != 0 || entry.Name == "-" {
		return entry.Mode &^ streams
	}
	return entry.Mode
}
