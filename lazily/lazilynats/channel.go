package lazilynats

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
)

const logKind = "graph"

// A channel is a graph's place on the broker: a log of records, and subjects for writes.
type channel struct {
	*broker.Log
	opts Options
	name string
}

// openChannel returns the channel of the graph with a name, and creates its log if need be.
func openChannel(ctx context.Context, js jetstream.JetStream, name string, opts *Options) (channel, error) {
	o := opts.withDefaults()
	b, err := broker.Open(ctx, js, o.Prefix, o.Replicas, o.Logger)
	if err != nil {
		return channel{}, fmt.Errorf("lazilynats: %w", err)
	}
	log, err := b.OpenLog(ctx, logKind, name, o.MustExist)
	if err != nil {
		return channel{}, fmt.Errorf("lazilynats: %w", err)
	}
	return channel{Log: log, opts: o, name: name}, nil
}

// Delete deletes all that the broker has of a graph, which ends its [Owner] and each [Relay].
// It is no error that there is no such graph.
func Delete(ctx context.Context, js jetstream.JetStream, name string, opts *Options) error {
	o := opts.withDefaults()
	b, err := broker.Open(ctx, js, o.Prefix, o.Replicas, o.Logger)
	if err != nil {
		return fmt.Errorf("lazilynats: %w", err)
	}
	if err := b.DeleteLog(ctx, logKind, name); err != nil {
		return fmt.Errorf("lazilynats: %w", err)
	}
	return nil
}

// writeSubject returns the subject on which one Owner takes writes. It ends with the
// Owner's run, so that an Owner which has been replaced gets no more of them.
func (c channel) writeSubject(run uint64) string {
	return fmt.Sprintf("%s.%d", c.Subject("write", c.name), run)
}
