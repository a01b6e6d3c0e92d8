package democmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/gs1"
)

// An eventLog records the demo as one GS1 stream. Its calls take no context,
// since an interrupted demo is recorded too.
type eventLog struct {
	session *gs1.Session
	stream  *gs1.Stream
	err     error // the first, which finish reports

	total, done int64 // files
}

func createEventLog(path string) (*eventLog, error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	session := gs1.NewSession(gs1.NewConn(nil, file, nil), &gs1.Options{CRC: true})
	return &eventLog{session: session, stream: session.Stream(1)}, nil
}

func (l *eventLog) emit(e gs1.Event) { l.err = cmp.Or(l.err, l.stream.Emit(context.Background(), e)) }

// asText mends a file's name, which may be any bytes.
func asText(s string) string { return strings.ToValidUTF8(s, "\ufffd") }

func (l *eventLog) begin(files, bytes int64) {
	l.total = files
	l.emit(gs1.Log{Level: "info", Msg: fmt.Sprintf("compressing %d files, %d bytes", files, bytes)})
}

func (l *eventLog) fileDone(s transfer.Source, err error) {
	if name := asText(filepath.ToSlash(s.Name)); err != nil {
		l.emit(gs1.ErrorEvent{Code: "FILE_FAILED", Msg: name + ": " + asText(err.Error())})
	} else {
		l.emit(gs1.Artifact{MIME: "application/gzip", Name: name, Ref: "files/" + name + ".gz"})
	}
	l.done++
	l.total = max(l.total, l.done)
	if percent := 100 * l.done / l.total; percent > 100*(l.done-1)/l.total {
		l.emit(gs1.Progress{Pct: float64(percent) / 100, Msg: fmt.Sprintf("%d of %d files", l.done, l.total)})
	}
}

// finish ends the stream with a final frame, also after a breakdown.
func (l *eventLog) finish(t *transfer.Transfer, breakdown error) error {
	if breakdown != nil {
		l.emit(gs1.ErrorEvent{Code: "STOPPED", Msg: asText(breakdown.Error())})
	}
	ctx, counts := context.Background(), map[string]int{"failed": t.Failed, "files": t.Files, "skipped": t.Skipped}
	return cmp.Or(l.err, l.stream.Set(ctx, counts), l.stream.End(ctx), l.session.Close())
}
