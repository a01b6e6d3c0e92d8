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

// A progress is a reactive graph of how far the demo has got. The transfer sets its
// cells, signals compute the totals, and the display sees those through a socket.
type progress struct {
	graph    *graph.Graph
	files    *graph.Cell[int64]
	finished *graph.Cell[tally] // the parts of the files that are done
	current  *graph.Cell[tally] // the parts of the file under way

	server  *lazily.Server
	display *display
}

// startProgress builds the graph, serves it on loopback, and connects the display.
func startProgress(ctx context.Context, totalBytes int64) (*progress, error) {
	p := &progress{graph: graph.New(nil)}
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

	bytesIn := p.addSum(b, nodeBytesIn, func(t tally) int64 { return t.bytesIn })
	p.addSum(b, nodeParts, func(t tally) int64 { return t.parts })
	p.addSum(b, nodeBytesOut, func(t tally) int64 { return t.bytesOut })

	permille := func(t *graph.Tracker) (int64, error) {
		return progressbar.Full * bytesIn.Read(t) / max(total.Read(t), 1), nil
	}
	graph.NewSignal(b, permille, withID(nodePermille))

	// These come last, so that the IDs they are given are not among those above.
	// No signal reads them before the batch ends.
	p.finished = graph.NewCell(b, tally{}, nil)
	p.current = graph.NewCell(b, tally{}, nil)
}

// addSum adds a signal for one field of the tally of all parts.
func (p *progress) addSum(b *graph.Batch, id lazily.NodeID, field func(tally) int64) *graph.Slot[int64] {
	sum := func(t *graph.Tracker) (int64, error) {
		all := p.finished.Read(t).plus(p.current.Read(t))
		return field(all), nil
	}
	return graph.NewSignal(b, sum, withID(id))
}

func withID(id lazily.NodeID) *graph.NodeOptions[int64] {
	return &graph.NodeOptions[int64]{ID: id}
}

// grantDisplay lets a peer read the totals, and write nothing.
func grantDisplay(context.Context, *lazily.Peer) (lazily.Grants, error) {
	totals := lazily.Nodes(nodeFiles, nodeTotalBytes, nodeParts, nodeBytesIn, nodeBytesOut, nodePermille)
	return lazily.Grants{Read: totals}, nil
}

func (p *progress) partDone(bytesIn, bytesOut int64) {
	part := tally{parts: 1, bytesIn: bytesIn, bytesOut: bytesOut}
	p.current.Update(p.graph, part.plus)
}

// fileDone ends the file under way. If it failed, its parts leave the totals again.
func (p *progress) fileDone(succeeded bool) {
	p.graph.Batch(func(b *graph.Batch) {
		file, _ := p.current.Get(b) // A cell fails only once it is disposed of.
		p.current.Set(b, tally{})
		if succeeded {
			p.files.Update(b, func(n int64) int64 { return n + 1 })
			p.finished.Update(b, file.plus)
		}
	})
}

// stop sends the last changes, and returns the graph as the display has it then.
func (p *progress) stop(ctx context.Context) (progressView, error) {
	serverErr := p.server.Shutdown(ctx)
	shown, displayErr := p.display.wait()
	return shown, cmp.Or(serverErr, displayErr)
}
