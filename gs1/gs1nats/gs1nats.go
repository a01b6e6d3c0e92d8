// Package gs1nats keeps a GS1 feed's log in NATS JetStream, so that every replica of
// a web server has the same feed, and a client resumes on any of them.
package gs1nats

import (
	"context"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/option"
)

const logKind = "feed"

// Options configure [OpenFeed] and [DeleteFeed]. Nil and the zero value give the defaults.
type Options struct {
	// GS1 holds the feed's own options. Its LogBytes bounds the stream too, so give
	// each replica the same value.
	GS1 *gs1.Options
	// Prefix starts the names of streams, buckets and subjects. The default is "triwire".
	Prefix string
	// Replicas is how many servers keep a stream or bucket that has to be created. The default is 1.
	Replicas int
	// MustExist has OpenFeed create no feed. For one that is missing, its error matches [jetstream.ErrStreamNotFound].
	MustExist bool
}

// OpenFeed returns the feed with a name of letters, digits, - and _, as [gs1.ShareFeed]
// describes. It creates a stream, and a bucket for frames above the broker's limit, if need be.
//
// The feed waits out an outage as long as its connection does: see nats.MaxReconnects.
// If its stream is deleted or goes back in time, it cuts its clients off, and publishing fails with the cause.
func OpenFeed(ctx context.Context, js jetstream.JetStream, name string, opts *Options) (*gs1.Feed, error) {
	o := option.Copy(opts)
	logger := option.Copy(o.GS1).Logger

	b, err := broker.Open(ctx, js, o.Prefix, o.Replicas, logger)
	if err != nil {
		return nil, fmt.Errorf("gs1nats: %w", err)
	}
	log, err := b.OpenLog(ctx, logKind, name, o.MustExist)
	if err != nil {
		return nil, fmt.Errorf("gs1nats: %w", err)
	}
	return gs1.ShareFeed(ctx, log, o.GS1)
}

// DeleteFeed deletes all that the broker has of a feed, which ends it wherever it is open.
// It is no error that there is no such feed.
func DeleteFeed(ctx context.Context, js jetstream.JetStream, name string, opts *Options) error {
	o := option.Copy(opts)
	b, err := broker.Open(ctx, js, o.Prefix, o.Replicas, option.Copy(o.GS1).Logger)
	if err != nil {
		return fmt.Errorf("gs1nats: %w", err)
	}
	if err := b.DeleteLog(ctx, logKind, name); err != nil {
		return fmt.Errorf("gs1nats: %w", err)
	}
	return nil
}
