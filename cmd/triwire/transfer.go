package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/pipestream"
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
	// onPart and onFile, if set, are called in order as results are written.
	onPart func(s source, r pipestream.Result)
	onFile func(s source, err error)

	files, failed, skipped int
}

// run returns an error if the transfer as a whole broke down. The failure of
// one file in a folder is only counted.
func (t *transfer) run(ctx context.Context, conn *pipestream.Conn) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	root, err := conn.Dehydrate(ctx, pipestream.Header{}, &pipestream.TreeOptions{Flatten: true})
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
	_, err = root.Wait(ctx)
	switch refused := conn.Stats().Received.Failed; {
	case t.failed > 0: // which is all that err says
		return nil
	case err == nil && refused > 0:
		return fmt.Errorf("results are missing: the processor sent %d entities that do not say which part they answer", refused)
	}
	return err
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
		header := pipestream.Header{Metadata: map[string]string{"path": strings.ToValidUTF8(filepath.ToSlash(s.name), "\ufffd")}}
		if s.kind == regular {
			var err error
			if file, err = root.Dehydrate(ctx, header); err != nil {
				return err
			}
		}
		select {
		case sent <- s:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if file != nil {
			scatterFile(ctx, file, header, s)
		}
	}
	return nil
}

func scatterFile(ctx context.Context, file *pipestream.Tree, header pipestream.Header, s source) {
	r, err := s.open()
	if err == nil {
		defer r.Close()
		err = file.Scatter(ctx, header, r)
	}
	if err != nil {
		file.Cancel(err)
		return
	}
	file.Seal()
}

func (t *transfer) gather(ctx context.Context, root *pipestream.Tree, s source) error {
	switch s.kind {
	case special:
		t.skipped++
		return nil
	case folder:
		if !t.keepFolders {
			return nil
		}
		return t.dest.root.MkdirAll(s.name, 0o777)
	}
	err := t.gatherFile(ctx, root, s)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if t.files++; err != nil {
		t.failed++
	}
	if t.onFile != nil {
		t.onFile(s, err)
	}
	if err != nil && t.in.isFolder {
		warn("%s: %v", s.name, err)
		return nil
	}
	return err
}

// gatherFile takes the results up to that of the file's own tree, which follows its parts.
func (t *transfer) gatherFile(ctx context.Context, root *pipestream.Tree, s source) error {
	out, failure := t.dest.create(s)
	for r, err := range root.Results(ctx) {
		if r.Tree != nil {
			failure = cmp.Or(failure, err)
			break
		}
		if failure == nil && err == nil {
			_, err = io.Copy(out, r.Body)
		}
		if failure == nil && err != nil {
			failure = fmt.Errorf("part %d: %w", r.Index+1, err)
		}
		if failure != nil && !t.in.isFolder {
			break
		}
		if failure == nil && t.onPart != nil {
			t.onPart(s, r)
		}
	}
	if failure == nil {
		failure = out.commit()
	}
	if failure != nil && out != nil {
		out.discard()
	}
	return failure
}

// finish reports what the transfer left out, and returns an error if files failed.
func (t *transfer) finish() error {
	if t.skipped > 0 {
		warn("left out, as links or other special files: %d", t.skipped)
	}
	if t.failed > 0 {
		return fmt.Errorf("%d of %d files failed", t.failed, t.files)
	}
	return nil
}
