package main

import (
	"context"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// filesAhead is how many files may be sent before the first of them is gathered.
const filesAhead = 1024

// A transfer sends an input as one tree of files, each a tree of parts, and
// writes each file's results to a destination. Folders are only in the files'
// names, so they may nest to any depth.
type transfer struct {
	in   *input
	dest *destination
	// keepFolders recreates every folder, even one that gets no result.
	keepFolders bool
	// policy applies to each file's parts, and to the files. It may be nil.
	policy *pipestream.Policy
	// split cuts a file into parts. If it is nil, they have the connection's PartSize.
	split stage.Splitter
	// onDeferred, if set, is called with each claim at once, so that none is lost to a later breakdown.
	onDeferred func(e *pipestream.Error, what string)
	// lostOne, if set, says that a processor was lost, and so perhaps results that came again from another.
	lostOne *atomic.Bool
	// onPart and onFile, if set, are called in order as results are written.
	onPart func(s source, r pipestream.Result)
	onFile func(s source, err error)

	files, failed, partial, skipped int
	failures                        []string // for the closing list
	verdict                         error    // on all the files
}

// run returns an error if the transfer as a whole broke down. The failure of
// one file in a folder is only counted.
func (t *transfer) run(ctx context.Context, conn pipestream.Sender) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	root, err := conn.Dehydrate(ctx, pipestream.Header{Policy: t.policy}, &pipestream.TreeOptions{Flatten: true})
	if err != nil {
		return err
	}
	// The sender is not waited for, since a read of standard input cannot be interrupted.
	sent, stopped := make(chan source, filesAhead), make(chan error, 1)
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
	case t.failed > 0: // finish reports it
		return nil
	case t.verdict == nil && refused > 0 && t.policy == nil && (t.lostOne == nil || !t.lostOne.Load()):
		return fmt.Errorf("results are missing: the processor sent %d entities that do not say which part they answer", refused)
	}
	return t.verdict
}

func untilDone(ctx context.Context, sources <-chan source) iter.Seq[source] {
	return func(yield func(source) bool) {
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
func (t *transfer) scatter(ctx context.Context, root *pipestream.Tree, sent chan<- source) error {
	for s := range t.in.sources() {
		var file *pipestream.Tree
		header := pipestream.Header{Metadata: map[string]string{stage.KeyPath: strings.ToValidUTF8(filepath.ToSlash(s.name), "\ufffd")}}
		if s.kind == regular {
			var err error
			whole := header
			whole.Policy = t.policy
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

func (t *transfer) scatterFile(ctx context.Context, file *pipestream.Tree, header pipestream.Header, s source) {
	r, err := s.open()
	if err == nil {
		defer r.Close()
		err = t.sendParts(ctx, file, header, r, s.size)
	}
	if err != nil {
		file.Cancel(err)
		return
	}
	file.Seal()
}

func (t *transfer) sendParts(ctx context.Context, file *pipestream.Tree, header pipestream.Header, r io.Reader, size int64) error {
	if t.split == nil {
		return file.Scatter(ctx, header, r)
	}
	return stage.Send(ctx, file, t.split(ctx, &pipestream.Entity{Header: header, Body: r, Size: size}))
}
