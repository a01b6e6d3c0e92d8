package democmd

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/cmd/triwire/internal/progressbar"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// The nodes that the display may read. The progress graph has others.
const (
	nodeFiles lazily.NodeID = iota + 1
	nodeTotalBytes
	nodeParts
	nodeBytesIn
	nodeBytesOut
	nodePermille
)

// A tally counts parts, and their bytes before and after compression.
type tally struct {
	parts    int64
	bytesIn  int64
	bytesOut int64
}

func (t tally) plus(other tally) tally {
	return tally{
		parts:    t.parts + other.parts,
		bytesIn:  t.bytesIn + other.bytesIn,
		bytesOut: t.bytesOut + other.bytesOut,
	}
}

func (t tally) minus(other tally) tally {
	return tally{
		parts:    t.parts - other.parts,
		bytesIn:  t.bytesIn - other.bytesIn,
		bytesOut: t.bytesOut - other.bytesOut,
	}
}

// A progress is a reactive graph of how far the demo has got. The transfer sets its
// cells, signals compute the totals, and the display sees those through a socket.
type progress struct {
	graph *graph.Graph
	files *graph.Cell[int64]
	parts *graph.Cell[tally] // of all files but those that failed

	underWay map[string]tally // the parts of each file that has not ended, by its name

	server  *lazily.Server
	display *display
}

// startProgress builds the graph, serves it on loopback, and connects the display.
func startProgress(ctx context.Context, totalBytes int64) (*progress, error) {
	p := &progress{graph: graph.New(nil), underWay: make(map[string]tally)}
	p.graph.Batch(func(b *graph.Batch) {
		p.addNodes(b, totalBytes)
	})

	ln, err := lazily.Listen(ctx, "tcp://127.0.0.1:0", nil)
	if err != nil {
		return nil, err
	}
	p.server = lazily.NewServer(p.graph, &lazily.Options{Authorize: grantDisplay})
	go p.server.Serve(context.WithoutCancel(ctx), ln) //nolint:errcheck // If Serve fails, so does the display.

	p.display, err = startDisplay(ctx, ln.Addr())
	if err != nil {
		_ = p.server.Close() // The display's error says more.
		return nil, err
	}
	return p, nil
}

func (p *progress) addNodes(b *graph.Batch, totalBytes int64) {
	p.files = graph.NewCell(b, 0, withID(nodeFiles))
	total := graph.NewCell(b, totalBytes, withID(nodeTotalBytes))

	bytesIn := p.addTotal(b, nodeBytesIn, func(t tally) int64 { return t.bytesIn })
	p.addTotal(b, nodeParts, func(t tally) int64 { return t.parts })
	p.addTotal(b, nodeBytesOut, func(t tally) int64 { return t.bytesOut })

	permille := func(t *graph.Tracker) (int64, error) {
		return progressbar.Full * bytesIn.Read(t) / max(total.Read(t), 1), nil
	}
	graph.NewSignal(b, permille, withID(nodePermille))

	// This cell comes last, so that the ID it is given is not among those above.
	// No signal reads it before the batch ends.
	p.parts = graph.NewCell(b, tally{}, nil)
}

// addTotal adds a signal for one field of p.parts.
func (p *progress) addTotal(b *graph.Batch, id lazily.NodeID, field func(tally) int64) *graph.Slot[int64] {
	total := func(t *graph.Tracker) (int64, error) {
		return field(p.parts.Read(t)), nil
	}
	return graph.NewSignal(b, total, withID(id))
}

func withID(id lazily.NodeID) *graph.NodeOptions[int64] {
	return &graph.NodeOptions[int64]{ID: id}
}

// grantDisplay lets a peer read the totals, and write nothing.
func grantDisplay(context.Context, *lazily.Peer) (lazily.Grants, error) {
	totals := lazily.Nodes(nodeFiles, nodeTotalBytes, nodeParts, nodeBytesIn, nodeBytesOut, nodePermille)
	return lazily.Grants{Read: totals}, nil
}

func (p *progress) partDone(name string, bytesIn, bytesOut int64) {
	part := tally{parts: 1, bytesIn: bytesIn, bytesOut: bytesOut}
	p.underWay[name] = p.underWay[name].plus(part)
	p.parts.Update(p.graph, part.plus)
}

// fileDone counts a file that succeeded. If it failed, its parts leave the totals again.
func (p *progress) fileDone(name string, succeeded bool) {
	file := p.underWay[name]
	delete(p.underWay, name)

	if succeeded {
		p.files.Update(p.graph, func(n int64) int64 { return n + 1 })
	} else {
		p.parts.Update(p.graph, func(all tally) tally { return all.minus(file) })
	}
}

// stop sends the last changes, and returns the graph as the display has it then.
func (p *progress) stop(ctx context.Context) (progressView, error) {
	serverErr := p.server.Shutdown(ctx)
	shown, displayErr := p.display.wait()
	return shown, cmp.Or(serverErr, displayErr)
}
