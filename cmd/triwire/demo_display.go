package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"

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
		bar := newBar()
		defer bar.remove()
		d.err = d.follow(lazily.NewReader(conn, nil), func(v progressView) {
			bar.draw(v.values[permille], fmt.Sprintf("%d files, %s of %s", v.values[filesDone], formatBytes(v.values[bytesDone]), formatBytes(v.values[bytesTotal])))
		})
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
