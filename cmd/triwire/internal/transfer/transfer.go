package transfer

import (
	"context"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

const DefaultPartSize = 1 << 20

// filesAhead is how many files may be sent before the first of them is gathered.
const filesAhead = 1024

// A Transfer sends an input as one tree of files, each a tree of parts, and
// writes each file's results to a destination. Folders are only in the files'
// names, so they may nest to any depth.
type Transfer struct {
	In   *Input
	Dest *output.Destination
	// KeepFolders recreates every folder, even one that gets no result.
	KeepFolders bool
	// Policy applies to each file's parts, and to the files. It may be nil.
	Policy *pipestream.Policy
	// Split cuts a file into parts. If it is nil, they have the connection's PartSize.
	Split stage.Splitter
	// OnDeferred, if set, is called with each claim at once, so that none is lost to a later breakdown.
	OnDeferred func(e *pipestream.Error, what string)
	// LostOne, if set, says that a processor was lost, and so perhaps results that came again from another.
	LostOne *atomic.Bool
	// OnPart and OnFile, if set, are called in order as results are written.
	OnPart func(s Source, r pipestream.Result)
	OnFile func(s Source, err error)

	Files, Failed, partial, Skipped int
	failures                        []string // for the closing list
	verdict                         error    // on all the files
}

// Run returns an error if the transfer as a whole broke down. The failure of
// one file in a folder is only counted.
func (t *Transfer) Run(ctx context.Context, conn pipestream.Sender) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	root, err := conn.Dehydrate(ctx, pipestream.Header{Policy: t.Policy}, &pipestream.TreeOptions{Flatten: true})
	if err != nil {
		return err
	}
	// The sender is not waited for, since a read of standard input cannot be interrupted.
	sent, stopped := make(chan Source, filesAhead), make(chan error, 1)
	go func() {
		stopped <- t.scatter(ctx, root, sent)
		close(sent)
		root.Seal()
	}()

	for s := range untilDone(ctx, sent) {
		if err := t.gather(ctx, root, s); err != nil {
			return err
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := <-stopped; err != nil {
		return err
	}
	for r, err := range root.Results(ctx) {
		if t.verdict = err; r.Size > 0 {
			t.failures = append(t.failures, "the processor's result for the document as a whole has no file, and is left out")
		}
	}
	switch refused := conn.Stats().Received.Failed; {
	case t.Failed > 0: // Finish reports it
		return nil
	case t.verdict == nil && refused > 0 && t.Policy == nil && (t.LostOne == nil || !t.LostOne.Load()):
		return fmt.Errorf("results are missing: the processor sent %d entities that do not say which part they answer", refused)
	}
	return t.verdict
}

func untilDone(ctx context.Context, sources <-chan Source) iter.Seq[Source] {
	return func(yield func(Source) bool) {
		for {
			select {
			case s, ok := <-sources:
				if !ok || !yield(s) {
					return
				}
			case <-ctx.Done():
				return
			}
		}
	}
}

// scatter sends each file, and tells gather of each source through sent.
func (t *Transfer) scatter(ctx context.Context, root *pipestream.Tree, sent chan<- Source) error {
	for s := range t.In.sources() {
		var file *pipestream.Tree
		header := pipestream.Header{Metadata: map[string]string{stage.KeyPath: strings.ToValidUTF8(filepath.ToSlash(s.Name), "\ufffd")}}
		if s.kind == regular {
			var err error
			whole := header
			whole.Policy = t.Policy
			if file, err = root.Dehydrate(ctx, whole); err != nil {
				return err
			}
		}
		select {
		case sent <- s:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if file != nil {
			t.scatterFile(ctx, file, header, s)
		}
	}
	return nil
}

func (t *Transfer) scatterFile(ctx context.Context, file *pipestream.Tree, header pipestream.Header, s Source) {
	r, err := s.open()
	if err == nil {
		defer r.Close()
		err = t.sendParts(ctx, file, header, r, s.Size)
	}
	if err != nil {
		file.Cancel(err)
		return
	}
	file.Seal()
}

func (t *Transfer) sendParts(ctx context.Context, file *pipestream.Tree, header pipestream.Header, r io.Reader, size int64) error {
	if t.Split == nil {
		return file.Scatter(ctx, header, r)
	}
	return stage.Send(ctx, file, t.Split(ctx, &pipestream.Entity{Header: header, Body: r, Size: size}))
}

// HangUp lets the processor hear that its results arrived. Every outcome is
// known by now, so nothing depends on it.
func HangUp(ctx context.Context, conn pipestream.Sender) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = conn.Shutdown(ctx)
}
