package democmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/progressbar"
	"github.com/triwire/triwire/lazily"
)

// A display mirrors the progress graph from a socket, and on a terminal draws it as a bar.
type display struct {
	done  chan struct{}
	shown progressView
	err   error
}

// A progressView is the graph's values at one epoch.
type progressView struct{ files, total, parts, bytesIn, bytesOut, permille, deltas int64 }

func startDisplay(ctx context.Context, addr net.Addr) (*display, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	replica, err := lazily.Attach(ctx, socket, nil)
	if err != nil {
		return nil, err
	}
	d := &display{done: make(chan struct{})}
	go func() {
		defer close(d.done)
		defer replica.Close()
		bar, v := progressbar.New(), &d.shown
		defer bar.Remove()
		for _, err := range replica.Changes(context.WithoutCancel(ctx)) {
			if replica.Read(d.read); err != io.EOF {
				d.err = cmp.Or(d.err, err)
			}
			bar.Draw(v.permille, fmt.Sprintf("%d files, %s of %s", v.files, bytesize.Format(v.bytesIn), bytesize.Format(v.total)))
		}
		v.deltas = replica.Stats().Deltas
	}()
	return d, nil
}

func (d *display) read(view lazily.View) {
	get := func(id lazily.NodeID) int64 {
		n, err := lazily.Get[int64](view, id)
		d.err = cmp.Or(d.err, err)
		return n
	}
	d.shown = progressView{
		files: get(nodeFiles), total: get(nodeTotal), parts: get(nodeParts), bytesIn: get(nodeBytesIn), bytesOut: get(nodeBytesOut), permille: get(nodePermille),
	}
}
