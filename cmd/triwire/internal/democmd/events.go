package democmd

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/gs1"
)

// eventsSID is the only SID in the log.
const eventsSID = 1

// An eventLog records the demo as one GS1 stream. Its methods take no context,
// since an interrupted demo is recorded too.
type eventLog struct {
	file    *output.Log
	session *gs1.Session
	stream  *gs1.Stream
	err     error // the first failure, which finish reports

	totalFiles int64
	doneFiles  int64
}

func createEventLog(path string) (*eventLog, error) {
	file, err := output.CreateLog(path)
	if err != nil {
		return nil, err
	}
	conn := gs1.NewConn(nil, file, nil)
	session := gs1.NewSession(conn, &gs1.Options{CRC: true})
	return &eventLog{file: file, session: session, stream: session.Stream(eventsSID)}, nil
}

func (l *eventLog) begin(files, bytes int64) {
	l.totalFiles = files
	l.emit(gs1.Log{Level: "info", Msg: fmt.Sprintf("compressing %d files, %d bytes", files, bytes)})
}

// fileDone records how a file ended, and the progress each time that it reaches another percent.
func (l *eventLog) fileDone(source transfer.Source, err error) {
	name := validUTF8(filepath.ToSlash(source.Name))
	if err != nil {
		l.emit(gs1.ErrorEvent{Code: "FILE_FAILED", Msg: name + ": " + validUTF8(err.Error())})
	} else {
		l.emit(gs1.Artifact{MIME: "application/gzip", Name: name, Ref: filesFolder + "/" + name + resultSuffix})
	}

	l.doneFiles++
	l.totalFiles = max(l.totalFiles, l.doneFiles) // Files may have been added since they were counted.

	percent := 100 * l.doneFiles / l.totalFiles
	percentBefore := 100 * (l.doneFiles - 1) / l.totalFiles
	if percent > percentBefore {
		l.emit(gs1.Progress{Pct: float64(percent) / 100, Msg: fmt.Sprintf("%d of %d files", l.doneFiles, l.totalFiles)})
	}
}

// finish ends the stream with a final frame, even if the transfer broke down with
// runErr. It returns the log's own first failure.
func (l *eventLog) finish(counts transfer.Counts, runErr error) error {
	if runErr != nil {
		l.emit(gs1.ErrorEvent{Code: "STOPPED", Msg: validUTF8(runErr.Error())})
	}

	ctx := context.Background()
	err := l.stream.Set(ctx, map[string]int{
		"failed":  counts.Failed,
		"files":   counts.Files,
		"skipped": counts.Skipped,
	})
	l.keepFirstError(err)

	err = l.stream.End(ctx)
	l.keepFirstError(err)

	err = l.session.Close()
	l.keepFirstError(err)

	err = l.file.Commit()
	l.keepFirstError(err)
	return l.err
}

func (l *eventLog) framesSent() int64 { return l.session.Stats().Sent }

func (l *eventLog) emit(event gs1.Event) {
	err := l.stream.Emit(context.Background(), event)
	l.keepFirstError(err)
}

func (l *eventLog) keepFirstError(err error) {
	if l.err == nil {
		l.err = err
	}
}

// validUTF8 makes text fit for an event, since a file's name may be any bytes.
func validUTF8(text string) string {
	return strings.ToValidUTF8(text, "\ufffd")
}
