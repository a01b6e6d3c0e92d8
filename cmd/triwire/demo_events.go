package main

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/gs1"
)

// An eventLog records the demo as one GS1 stream, whose payloads are the GLYPH
// events that other GS1 implementations write.
type eventLog struct {
	file   *os.File
	buffer *bufio.Writer
	frames *gs1.Writer
	seq    uint64
	err    error // the first, which finish reports

	total, done int64 // files
}

func createEventLog(path string) (*eventLog, error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	buffer := bufio.NewWriter(file)
	return &eventLog{file: file, buffer: buffer, frames: gs1.NewWriter(buffer, &gs1.WriterOptions{CRC: true})}, nil
}

func (l *eventLog) write(f gs1.Frame, payload string) {
	f.SID, f.Seq, f.Payload = 1, l.seq, []byte(payload)
	l.err = cmp.Or(l.err, l.frames.Write(f))
	l.seq++
}

func (l *eventLog) begin(files, bytes int64) {
	l.total = files
	l.write(gs1.Frame{Kind: gs1.KindUI}, fmt.Sprintf(`Log{level=info msg="compressing %d files, %d bytes"}`, files, bytes))
}

func (l *eventLog) fail(code, message string) {
	l.write(gs1.Frame{Kind: gs1.KindErr}, fmt.Sprintf("Error{code=%s msg=%s}", code, glyphString(message)))
}

func (l *eventLog) fileDone(s source, err error) {
	if name := filepath.ToSlash(s.name); err != nil {
		l.fail("FILE_FAILED", name+": "+err.Error())
	} else {
		l.write(gs1.Frame{Kind: gs1.KindUI},
			fmt.Sprintf(`Artifact{mime="application/gzip" name=%s ref=%s}`, glyphString(name), glyphString("files/"+name+".gz")))
	}
	l.done++
	l.total = max(l.total, l.done)
	if percent := 100 * l.done / l.total; percent > 100*(l.done-1)/l.total {
		l.write(gs1.Frame{Kind: gs1.KindUI}, fmt.Sprintf(`Progress{msg="%d of %d files" pct=%.2f}`, l.done, l.total, float64(percent)/100))
		l.err = cmp.Or(l.err, l.buffer.Flush())
	}
}

// finish ends the stream with a final frame, also after a breakdown.
func (l *eventLog) finish(t *transfer, breakdown error) error {
	if breakdown != nil {
		l.fail("STOPPED", breakdown.Error())
	}
	l.write(gs1.Frame{Kind: gs1.KindDoc, Final: true}, fmt.Sprintf("{failed=%d files=%d skipped=%d}", t.failed, t.files, t.skipped))
	return cmp.Or(l.err, l.buffer.Flush(), l.file.Close())
}

// glyphString quotes s as a GLYPH string.
func glyphString(s string) string {
	b := []byte{'"'}
	for _, r := range s {
		if i := strings.IndexRune("\"\\\n\r\t", r); i >= 0 {
			b = append(b, '\\', `"\nrt`[i])
		} else if r < ' ' {
			b = fmt.Appendf(b, `\u%04X`, r)
		} else {
			b = append(b, string(r)...)
		}
	}
	return string(append(b, '"'))
}
