package transfer

import (
	"context"
	"io"
	"path/filepath"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// scatter sends each file as a tree under root. It puts every Source on sent before
// it sends any of its parts, so that their results are gathered as they come.
func (t *Transfer) scatter(ctx context.Context, root *pipestream.Tree, sent chan<- Source) error {
	for source := range t.In.sources() {
		var tree *pipestream.Tree
		if source.kind == kindFile {
			header := headerOf(source)
			header.Policy = t.Policy

			var err error
			tree, err = root.Dehydrate(ctx, header)
			if err != nil {
				return err
			}
		}

		select {
		case sent <- source:
		case <-ctx.Done():
			return context.Cause(ctx)
		}

		if tree != nil {
			t.scatterFile(ctx, tree, source)
		}
	}
	return nil
}

// headerOf returns a header that tells a processor the path of source.
func headerOf(source Source) pipestream.Header {
	// A file's name may be any bytes, and metadata has to be UTF-8.
	path := strings.ToValidUTF8(filepath.ToSlash(source.Name), "\ufffd")
	return pipestream.Header{Metadata: map[string]string{stage.KeyPath: path}}
}

// scatterFile sends the parts of a file and ends its tree. A failure goes to
// whoever gathers the tree's results.
func (t *Transfer) scatterFile(ctx context.Context, tree *pipestream.Tree, source Source) {
	body, err := source.open()
	if err != nil {
		tree.Cancel(err)
		return
	}
	defer body.Close()

	if err := t.sendParts(ctx, tree, source, body); err != nil {
		tree.Cancel(err)
		return
	}
	tree.Seal()
}

func (t *Transfer) sendParts(ctx context.Context, tree *pipestream.Tree, source Source, body io.Reader) error {
	header := headerOf(source)
	if t.Split == nil {
		return tree.Scatter(ctx, header, body)
	}
	parts := t.Split(ctx, &pipestream.Entity{Header: header, Body: body, Size: source.Size})
	return stage.Send(ctx, tree, parts)
}
