package broker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Each stream's metadata has formatVersion under formatKey. The version covers all that is in the stream.
const (
	formatKey     = "triwire.format"
	formatVersion = "1"
)

// lookUpTimeout is how long Publish waits to hear whether a silent stream exists.
const lookUpTimeout = 500 * time.Millisecond

var errNoLeader = errors.New("the stream has no leader")

// Stream returns the stream that config names, and creates it if need be.
// A stream that exists is left as its operator has it.
func (b *Broker) Stream(ctx context.Context, config jetstream.StreamConfig) (jetstream.Stream, error) {
	config.Replicas = b.replicas
	config.Discard = jetstream.DiscardNew
	config.Metadata = map[string]string{formatKey: formatVersion}

	var stream jetstream.Stream
	err := b.SetUp(ctx, func(ctx context.Context) (err error) {
		stream, err = b.findOrCreate(ctx, config)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the stream %s: %w", config.Name, err)
	}

	found := stream.CachedInfo().Config
	if version := found.Metadata[formatKey]; version != formatVersion {
		return nil, fmt.Errorf("the stream %s has the format %q, and only %q is supported", config.Name, version, formatVersion)
	}
	if config.AllowMsgTTL && !found.AllowMsgTTL {
		return nil, fmt.Errorf("the stream %s has to allow TTLs on messages, which needs NATS 2.11", config.Name)
	}
	return stream, nil
}

// findOrCreate is one attempt of Stream.
func (b *Broker) findOrCreate(ctx context.Context, config jetstream.StreamConfig) (jetstream.Stream, error) {
	stream, err := b.JS.Stream(ctx, config.Name)
	if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return stream, err
	}
	stream, err = b.JS.CreateStream(ctx, config)
	if isAPIError(err, jetstream.JSErrCodeStreamNameInUse) {
		// Another process was quicker.
		return b.JS.Stream(ctx, config.Name)
	}
	return stream, err
}

// Publish is one attempt to store msg in stream. Nobody answers for a stream that has been deleted,
// as for one that is electing a leader, so Publish tells them apart: the first is jetstream.ErrStreamNotFound.
func (b *Broker) Publish(ctx context.Context, stream jetstream.Stream, msg *nats.Msg, opts ...jetstream.PublishOpt) (*jetstream.PubAck, error) {
	ack, err := b.JS.PublishMsg(ctx, msg, opts...)
	// A subscriber with a wildcard turns "no responders" into a time-out.
	unanswered := errors.Is(err, jetstream.ErrNoStreamResponse) || errors.Is(err, context.DeadlineExceeded)
	if !unanswered || !b.JS.Conn().IsConnected() {
		return ack, err
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lookUpTimeout)
	defer cancel()
	name := stream.CachedInfo().Config.Name
	if _, err := b.JS.Stream(ctx, name); errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, fmt.Errorf("the stream %s has been deleted: %w", name, err)
	}
	return nil, err
}

// Last returns the latest message on a subject, or nil if there is none.
func (b *Broker) Last(ctx context.Context, stream jetstream.Stream, subject string) (*jetstream.RawStreamMsg, error) {
	var msg *jetstream.RawStreamMsg
	err := b.Retry(ctx, func(ctx context.Context) (err error) {
		msg, err = stream.GetLastMsgForSubject(ctx, subject)
		return err
	})
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	return msg, err
}

// Info returns a stream's state as its leader has it. Unless filter is empty,
// the state lists the subjects that match filter.
func (b *Broker) Info(ctx context.Context, stream jetstream.Stream, filter string) (jetstream.StreamState, error) {
	name := stream.CachedInfo().Config.Name
	var state jetstream.StreamState
	err := b.Retry(ctx, func(ctx context.Context) error {
		info, err := b.streamInfo(ctx, name, filter)
		if err != nil {
			return err
		}
		replicated := info.Cluster != nil && info.Config.Replicas > 1
		if replicated && info.Cluster.Leader == "" {
			// The answer is a follower's, which may be behind.
			return errNoLeader
		}
		state = info.State
		return nil
	})
	return state, err
}

// streamInfo asks about a stream through a new handle, because Stream.Info
// changes the handle that it is called on, which other goroutines may share.
func (b *Broker) streamInfo(ctx context.Context, name, filter string) (*jetstream.StreamInfo, error) {
	handle, err := b.JS.Stream(ctx, name)
	if err != nil {
		return nil, err
	}
	if filter == "" {
		return handle.CachedInfo(), nil
	}
	return handle.Info(ctx, jetstream.WithSubjectFilter(filter))
}
