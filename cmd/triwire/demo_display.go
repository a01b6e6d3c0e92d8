package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/triwire/triwire/lazily"
)

// A display mirrors the progress graph from a socket, and on a terminal draws it as a bar.
type display struct {
	done  chan struct{}
	shown progressView
	err   error
}

func startDisplay(conn net.Conn) *display {
	d := &display{done: make(chan struct{})}
	go func() {
		defer close(d.done)
		defer conn.Close()
		draw := func(progressView) {}
		if term.IsTerminal(int(os.Stderr.Fd())) {
			bar := newBar()
			defer bar.remove()
			draw = bar.draw
		}
		d.err = d.follow(lazily.NewReader(conn, nil), draw)
	}()
	return d
}

func (d *display) follow(src lazily.Source, draw func(progressView)) error {
	mirror := lazily.NewReceiver(nil)
	for {
		if _, err := mirror.Next(context.Background(), src, nil); err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		d.shown.epoch = mirror.Epoch()
		for id := range nodeCount {
			node, _ := mirror.Node(id)
			if _, err := binary.Decode(node.Value.Payload, binary.LittleEndian, &d.shown.values[id]); err != nil {
				return fmt.Errorf("progress node %d: %w", id, err)
			}
		}
		draw(d.shown)
	}
}

type bar struct {
	screen *mpb.Progress
	bar    *mpb.Bar
	label  atomic.Pointer[string]
}

func newBar() *bar {
	b := &bar{screen: mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30))}
	b.label.Store(new(""))
	label := decor.Any(func(decor.Statistics) string { return *b.label.Load() })
	b.bar = b.screen.AddBar(1000, mpb.BarRemoveOnComplete(), mpb.AppendDecorators(label))
	return b
}

func (b *bar) draw(v progressView) {
	b.label.Store(new(fmt.Sprintf("%d files, %s of %s", v.values[filesDone], formatBytes(v.values[bytesDone]), formatBytes(v.values[bytesTotal]))))
	b.bar.SetCurrent(v.values[permille])
}

func (b *bar) remove() {
	b.bar.Abort(true)
	b.screen.Wait()
}
