package lazily

import (
	"context"
	"errors"
	"fmt"
)

var (
	errNoWrites = fmt.Errorf("%w: the peer may write nothing", ErrDenied)
	errBlindOld = fmt.Errorf("%w: an edit that has an old value needs the right to read", ErrDenied)
	errNoEditor = fmt.Errorf(
		"lazily: a Producer that is no Editor takes one cell at a time, with no old value: %w", errors.ErrUnsupported)
)

// authorizeEdits returns the function that applies the payload of an edit command, or why
// a peer with these grants cannot apply all of it. The application is told of a refusal.
func (p *Peer) authorizeEdits(payload []byte, grants Grants) (apply func(context.Context) error, err error) {
	if !grants.mayWriteAnything() {
		return nil, p.refuseEdit(0, errNoWrites)
	}
	edits, err := decodeEdits(payload)
	if err != nil {
		return nil, p.refuseEdit(0, fmt.Errorf("the payload of the edit: %w", err))
	}
	if len(edits) == 0 {
		return func(context.Context) error { return nil }, nil
	}

	server := p.server
	editor := editorOf(server.producer)
	for i := range edits {
		err := server.opts.call("Editor.Resolve", func() error { return resolveEdit(&edits[i], editor, grants) })
		if err != nil {
			return nil, p.refuseEdit(edits[i].ID, err)
		}
	}

	return func(ctx context.Context) error {
		err := server.opts.isolate("Editor.Edit", func() error { return editor.Edit(ctx, edits) })
		if err != nil {
			return p.refuseEdit(edits[0].ID, err)
		}
		return nil
	}, nil
}

// refuseEdit tells the application of an edit command that has failed, and returns err.
func (p *Peer) refuseEdit(id NodeID, err error) error {
	if crash := p.reportRefusals([]Refusal{{Node: id, Err: err}}); crash != nil {
		p.link.fail(crash)
	}
	return err
}

// resolveEdit gives an Edit both the ID and the key of its cell, if the grants allow it. The error is
// the same for a node that does not exist as for one that the peer may neither read nor write.
func resolveEdit(e *Edit, editor Editor, grants Grants) error {
	id, key, exists := editor.Resolve(e.ID, e.Key)
	mayRead := exists && grants.Read.HasNode(Node{ID: id, Key: key})
	mayWrite := exists && grants.Write.HasNode(Node{ID: id, Key: key})

	switch {
	case !mayRead && !mayWrite:
		return e.explain(ErrNotFound)
	case !mayWrite:
		return e.explain(ErrDenied)
	case !mayRead && e.Old != nil:
		return e.explain(errBlindOld) // The answer would say whether a guess at the value is right.
	}
	e.ID = id
	e.Key = key
	return nil
}

// editorOf returns the producer as an Editor, or the next best thing.
func editorOf(producer Producer) Editor {
	if editor, ok := ownInterface[Editor](producer); ok {
		return editor
	}
	return &writeEditor{Producer: producer}
}

// A writeEditor applies one command's edit through the Write of a Producer that is no Editor.
// All that it can know of the cell comes from a Snapshot.
type writeEditor struct {
	Producer
	graph *mirror // This is nil until it is needed.
}

func (w *writeEditor) Resolve(id NodeID, key string) (NodeID, string, bool) {
	if w.graph == nil {
		w.graph = new(newMirror(&Snapshot{Nodes: w.Snapshot().Nodes}))
	}
	return w.graph.resolve(id, key)
}

func (w *writeEditor) Edit(ctx context.Context, edits []Edit) error {
	e := edits[0]
	if len(edits) > 1 || e.Old != nil {
		return errNoEditor
	}
	if err := e.Match(w.graph.nodes[e.ID].Node); err != nil {
		return e.explain(err)
	}
	if refused := w.Write(ctx, []Node{{ID: e.ID, Key: e.Key, Value: e.Value}}); len(refused) > 0 {
		return e.explain(refused[0].Err)
	}
	return nil
}

func (w *writeEditor) Self() Producer { return w }
