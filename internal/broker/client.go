package broker

import (
	"context"
	"errors"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// keyValuePrefix starts the subjects of a Key-Value bucket.
const keyValuePrefix = "$KV."

// A client is JetStream whose requests fail at once if they are not permitted. It knows
// the subject of each, so one that is refused never fails another that is only slow.
type client struct {
	jetstream.JetStream
}

// callAPI makes a call whose subject is the API's prefix and then endpoint.
func callAPI[T any](ctx context.Context, c client, endpoint string, call func(context.Context) (T, error)) (T, error) {
	return unlessRefused(ctx, c.JetStream, jetstream.DefaultAPIPrefix+endpoint, call)
}

// runAPI is callAPI for a call without a result.
func runAPI(ctx context.Context, c client, endpoint string, call func(context.Context) error) error {
	_, err := callAPI(ctx, c, endpoint, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, call(ctx)
	})
	return err
}

func (c client) AccountInfo(ctx context.Context) (*jetstream.AccountInfo, error) {
	return callAPI(ctx, c, "INFO", c.JetStream.AccountInfo)
}

func (c client) Stream(ctx context.Context, name string) (jetstream.Stream, error) {
	stream, err := callAPI(ctx, c, "STREAM.INFO."+name, func(ctx context.Context) (jetstream.Stream, error) {
		return c.JetStream.Stream(ctx, name)
	})
	if err != nil {
		return nil, err
	}
	return streamClient{Stream: stream, client: c, name: name}, nil
}

func (c client) CreateStream(ctx context.Context, config jetstream.StreamConfig) (jetstream.Stream, error) {
	stream, err := callAPI(ctx, c, "STREAM.CREATE."+config.Name, func(ctx context.Context) (jetstream.Stream, error) {
		return c.JetStream.CreateStream(ctx, config)
	})
	if err != nil {
		return nil, err
	}
	return streamClient{Stream: stream, client: c, name: config.Name}, nil
}

func (c client) DeleteStream(ctx context.Context, name string) error {
	return runAPI(ctx, c, "STREAM.DELETE."+name, func(ctx context.Context) error {
		return c.JetStream.DeleteStream(ctx, name)
	})
}

// PublishMsg also takes a message for a Key-Value bucket to another domain or account.
func (c client) PublishMsg(ctx context.Context, msg *nats.Msg, opts ...jetstream.PublishOpt) (*jetstream.PubAck, error) {
	return unlessRefused(ctx, c.JetStream, msg.Subject, func(ctx context.Context) (*jetstream.PubAck, error) {
		if strings.HasPrefix(msg.Subject, keyValuePrefix) {
			return c.publishKeyValue(ctx, msg, opts)
		}
		return c.JetStream.PublishMsg(ctx, msg, opts...)
	})
}

// publishKeyValue puts the API's prefix ahead of the subject where that is needed.
// Leaf nodes never pass the bare subject between domains. An account may import either form.
func (c client) publishKeyValue(ctx context.Context, msg *nats.Msg, opts []jetstream.PublishOpt) (*jetstream.PubAck, error) {
	options := c.Options()
	prefix := apiPrefix(options)
	if options.Domain == "" {
		ack, err := c.JetStream.PublishMsg(ctx, msg, opts...)
		if prefix == jetstream.DefaultAPIPrefix || !errors.Is(err, jetstream.ErrNoStreamResponse) {
			return ack, err
		}
	}
	prefixed := &nats.Msg{Subject: prefix + msg.Subject, Header: msg.Header, Data: msg.Data}
	return c.JetStream.PublishMsg(ctx, prefixed, opts...)
}

// A streamClient is to a stream what a client is to JetStream.
type streamClient struct {
	jetstream.Stream
	client client
	name   string
}

func (s streamClient) Info(ctx context.Context, opts ...jetstream.StreamInfoOpt) (*jetstream.StreamInfo, error) {
	return callAPI(ctx, s.client, "STREAM.INFO."+s.name, func(ctx context.Context) (*jetstream.StreamInfo, error) {
		return s.Stream.Info(ctx, opts...)
	})
}

func (s streamClient) Purge(ctx context.Context, opts ...jetstream.StreamPurgeOpt) error {
	var request jetstream.StreamPurgeRequest
	for _, opt := range opts {
		if err := opt(&request); err != nil {
			return err
		}
	}
	if request.Sequence == 1 {
		// Nothing comes before the first message, and NATS 2.11.0 would purge them all.
		return nil
	}

	return runAPI(ctx, s.client, "STREAM.PURGE."+s.name, func(ctx context.Context) error {
		return s.Stream.Purge(ctx, opts...)
	})
}

// getEndpoint returns where the client library asks for a stored message.
func (s streamClient) getEndpoint() string {
	if s.CachedInfo().Config.AllowDirect {
		return "DIRECT.GET." + s.name
	}
	return "STREAM.MSG.GET." + s.name
}

func (s streamClient) GetMsg(ctx context.Context, seq uint64, opts ...jetstream.GetMsgOpt) (*jetstream.RawStreamMsg, error) {
	return callAPI(ctx, s.client, s.getEndpoint(), func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		return s.Stream.GetMsg(ctx, seq, opts...)
	})
}

func (s streamClient) GetLastMsgForSubject(ctx context.Context, subject string) (*jetstream.RawStreamMsg, error) {
	return callAPI(ctx, s.client, s.getEndpoint(), func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		return s.Stream.GetLastMsgForSubject(ctx, subject)
	})
}

func (s streamClient) Consumer(ctx context.Context, name string) (jetstream.Consumer, error) {
	return callAPI(ctx, s.client, "CONSUMER.INFO."+s.name+"."+name, func(ctx context.Context) (jetstream.Consumer, error) {
		return s.Stream.Consumer(ctx, name)
	})
}

func (s streamClient) CreateConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return callAPI(ctx, s.client, "CONSUMER.CREATE."+s.name, func(ctx context.Context) (jetstream.Consumer, error) {
		return s.Stream.CreateConsumer(ctx, config)
	})
}

func (s streamClient) DeleteConsumer(ctx context.Context, name string) error {
	return runAPI(ctx, s.client, "CONSUMER.DELETE."+s.name+"."+name, func(ctx context.Context) error {
		return s.Stream.DeleteConsumer(ctx, name)
	})
}
