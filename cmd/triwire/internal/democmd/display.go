package democmd

import (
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
	replica *lazily.Replica
	done    chan struct{}

	// These belong to the goroutine of run until done is closed.
	shown progressView
	err   error // the first failure
}

// A progressView is the graph's values at one epoch.
type progressView struct {
	files      int64
	parts      int64
	totalBytes int64
	bytesIn    int64
	bytesOut   int64
	permille   int64

	deltas int64 // how many Deltas were applied, which is set once the graph has ended
}

func startDisplay(ctx context.Context, addr net.Addr) (*display, error) {
	var dialer net.Dialer
	socket, err := dialer.DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	replica, err := lazily.Attach(ctx, socket, nil)
	if err != nil {
		return nil, err
	}

	d := &display{replica: replica, done: make(chan struct{})}
	go d.run(context.WithoutCancel(ctx))
	return d, nil
}

// run draws each change, until the server closes the connection.
func (d *display) run(ctx context.Context) {
	defer close(d.done)
	defer d.replica.Close()

	bar := progressbar.New()
	defer bar.Remove()

	for _, err := range d.replica.Changes(ctx) {
		d.replica.Read(d.read)
		if err != io.EOF {
			d.keepFirstError(err)
		}
		bar.Draw(d.shown.permille, d.shown.label())
	}
	d.shown.deltas = d.replica.Stats().Deltas
}

// read copies the graph's values to d.shown.
func (d *display) read(view lazily.View) {
	get := func(id lazily.NodeID) int64 {
		n, err := lazily.Get[int64](view, id)
		d.keepFirstError(err)
		return n
	}
	d.shown = progressView{
		files:      get(nodeFiles),
		parts:      get(nodeParts),
		totalBytes: get(nodeTotalBytes),
		bytesIn:    get(nodeBytesIn),
		bytesOut:   get(nodeBytesOut),
		permille:   get(nodePermille),
	}
}

func (d *display) keepFirstError(err error) {
	if d.err == nil {
		d.err = err
	}
}

// wait returns what was shown last, once the server has closed the connection.
func (d *display) wait() (progressView, error) {
	<-d.done
	return d.shown, d.err
}

func (v progressView) label() string {
	return fmt.Sprintf("%d files, %s of %s", v.files, bytesize.Format(v.bytesIn), bytesize.Format(v.totalBytes))
}
