// Package lazilynats spreads a lazily graph through NATS JetStream.
//
// Its owner publishes each Delta once, with [Own]. Any number of processes have a
// [Relay] of it, which they serve as they would the graph itself, and which passes
// writes back. The broker and the relays see the whole graph, and the owner takes any
// write that reaches it: grants are the relays' to apply.
//
// Both wait out an outage as long as their connection does: see nats.MaxReconnects.
package lazilynats

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/lazily"
)

// Options configure an [Owner] or a [Relay]. Nil and the zero value give the defaults.
type Options struct {
	// Prefix starts the names of streams, buckets and subjects. The default is "triwire".
	Prefix string
	// Replicas is how many servers keep a stream or bucket that has to be created. The default is 1.
	Replicas int
	// BacklogBytes is how much of Deltas an Owner holds while the broker is slow or away,
	// before one Snapshot takes their place. The default is 8 MiB.
	BacklogBytes int
	// SnapshotBytes is how much of Deltas an Owner publishes between Snapshots, or the size
	// of the last one if that is more. The stream keeps two such spans. The default is 1 MiB.
	SnapshotBytes int
	// Timeout is how long a Relay tries to get a write to the Owner. The default is 30 seconds.
	Timeout time.Duration
	// Logger is told of outages. By default nothing is logged.
	Logger *slog.Logger
}

// A channel is a graph's place on the broker.
type channel struct {
	*broker.Log
	opts   Options
	writes string // the subject
}

func open(ctx context.Context, js jetstream.JetStream, name string, opts *Options) (c channel, _ error) {
	c.opts = *cmp.Or(opts, new(Options))
	c.opts.BacklogBytes, c.opts.SnapshotBytes = cmp.Or(c.opts.BacklogBytes, 8<<20), cmp.Or(c.opts.SnapshotBytes, 1<<20)
	c.opts.Timeout = cmp.Or(c.opts.Timeout, 30*time.Second)
	b, err := broker.Open(ctx, js, c.opts.Prefix, c.opts.Replicas, c.opts.Logger)
	if err == nil {
		c.opts.Logger, c.writes = b.Log, b.Subject("write", name)
		c.Log, err = b.OpenLog(ctx, "graph", name)
	}
	if err != nil {
		return c, fmt.Errorf("lazilynats: %w", err)
	}
	return c, nil
}

// A mark is a point in a graph's history. Epochs would not do, since they start again.
type mark struct {
	// Run is random for each Owner, and Count is how often its producer has published.
	Run, Count uint64
}

// A record is the version, a mark in twice 8 big-endian bytes, and a message in the postcard codec.
const (
	recordVersion = 1
	recordHeader  = 1 + 8 + 8
)

func encodeRecord(at mark, m lazily.Message) ([]byte, error) {
	return lazily.Postcard.Append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{recordVersion}, at.Run), at.Count), m)
}

func decodeRecord(b []byte) (at mark, m lazily.Message, err error) {
	if len(b) < recordHeader || b[0] != recordVersion {
		return at, m, errors.New("lazilynats: a record is not in version 1 of the format")
	}
	m, err = lazily.Postcard.Decode(b[recordHeader:])
	return mark{binary.BigEndian.Uint64(b[1:]), binary.BigEndian.Uint64(b[9:])}, m, err
}
