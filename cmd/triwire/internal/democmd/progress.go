package democmd

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// The nodes that the display may read. The progress graph has others.
const (
	nodeFiles lazily.NodeID = iota + 1
	nodeTotal
	nodeParts
	nodeBytesIn
	nodeBytesOut
	nodePermille
)

type tally struct{ parts, in, out int64 }

// A progress is a graph whose totals are signals. The display has only a socket to it.
type progress struct {
	graph             *graph.Graph
	files             *graph.Cell[int64]
	finished, current *graph.Cell[tally] // the files that are done, and the one under way

	server  *lazily.Server
	display *display
}

func startProgress(ctx context.Context, totalBytes int64) (*progress, error) {
	g := graph.New(nil)
	as := func(id lazily.NodeID) *graph.NodeOptions[int64] { return &graph.NodeOptions[int64]{ID: id} }
	p := &progress{graph: g, files: graph.NewCell(g, 0, as(nodeFiles))}
	g.Batch(func(b *graph.Batch) {
		sum := func(id lazily.NodeID, of func(tally) int64) *graph.Slot[int64] {
			return graph.NewSignal(b, func(t *graph.Tracker) (int64, error) { return of(p.finished.Read(t)) + of(p.current.Read(t)), nil }, as(id))
		}
		total, in := graph.NewCell(b, totalBytes, as(nodeTotal)), sum(nodeBytesIn, func(t tally) int64 { return t.in })
		sum(nodeParts, func(t tally) int64 { return t.parts })
		sum(nodeBytesOut, func(t tally) int64 { return t.out })
		graph.NewSignal(b, func(t *graph.Tracker) (int64, error) { return 1000 * in.Read(t) / max(total.Read(t), 1), nil }, as(nodePermille))
		p.finished, p.current = graph.NewCell(b, tally{}, nil), graph.NewCell(b, tally{}, nil)
	})

	ln, err := lazily.Listen(ctx, "tcp://127.0.0.1:0", nil)
	if err != nil {
		return nil, err
	}
	p.server = lazily.NewServer(g, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.Nodes(nodeFiles, nodeTotal, nodeParts, nodeBytesIn, nodeBytesOut, nodePermille)}, nil
	}})
	go p.server.Serve(context.WithoutCancel(ctx), ln) //nolint:errcheck // if it fails, so does the display
	if p.display, err = startDisplay(ctx, ln.Addr()); err != nil {
		return nil, cmp.Or(err, p.server.Close())
	}
	return p, nil
}

func (p *progress) partDone(in, out int64) {
	p.current.Update(p.graph, func(t tally) tally { return tally{t.parts + 1, t.in + in, t.out + out} })
}

// fileDone takes the parts of a file that failed back out of the totals.
func (p *progress) fileDone(ok bool) {
	p.graph.Batch(func(b *graph.Batch) {
		file, _ := p.current.Get(b) // a cell fails only once it is disposed of
		if p.current.Set(b, tally{}); ok {
			p.files.Update(b, func(n int64) int64 { return n + 1 })
			p.finished.Update(b, func(t tally) tally { return tally{t.parts + file.parts, t.in + file.in, t.out + file.out} })
		}
	})
}

// stop sends the last changes, and returns the graph as the display has it then.
func (p *progress) stop(ctx context.Context) (progressView, error) {
	err := p.server.Shutdown(ctx)
	<-p.display.done
	return p.display.shown, cmp.Or(err, p.display.err)
}
