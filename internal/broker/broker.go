// Package broker has what all three protocols need of NATS JetStream: streams that
// are made when missing, calls that wait out an outage, writes that happen once,
// and messages of any size.
package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
)

const (
	// formatKey is in each stream's metadata, and covers all that is in the stream.
	formatKey, format = "triwire.format", "1"
	// attemptTime is how long one request may take, and patience a task that is not worth waiting for ever.
	attemptTime = 5 * time.Second
	patience    = 30 * time.Second
)

// A Broker is JetStream under one prefix.
type Broker struct {
	JS  jetstream.JetStream
	Log *slog.Logger

	prefix   string
	replicas int
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// CheckName refuses text that would be more than text in a subject or a stream's name.
func CheckName(what, name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%s %q is not 1 to 64 letters, digits, - and _", what, name)
	}
	return nil
}

// Open fails unless JetStream answers.
func Open(ctx context.Context, js jetstream.JetStream, prefix string, replicas int, log *slog.Logger) (*Broker, error) {
	b := &Broker{JS: js, Log: cmp.Or(log, slog.New(slog.DiscardHandler)), prefix: cmp.Or(prefix, "triwire"), replicas: max(replicas, 1)}
	if err := CheckName("the prefix", b.prefix); err != nil {
		return nil, err
	}
	err := b.SetUp(ctx, func(ctx context.Context) error {
		_, err := js.AccountInfo(ctx)
		return err
	})
	if isAPIError(err, jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount) {
		return nil, fmt.Errorf("the NATS server has JetStream off, at least for this account: start it with -js (%w)", err)
	} else if err != nil {
		return nil, fmt.Errorf("JetStream does not answer: %w", err)
	}
	return b, nil
}

// Name returns that of a stream or bucket.
func (b *Broker) Name(parts ...string) string { return b.prefix + "_" + strings.Join(parts, "_") }

// Subject returns one under the prefix.
func (b *Broker) Subject(tokens ...string) string { return b.prefix + "." + strings.Join(tokens, ".") }

// Stream returns the one that config names, and creates it if need be. One that exists is left as its operator has it.
func (b *Broker) Stream(ctx context.Context, config jetstream.StreamConfig) (stream jetstream.Stream, _ error) {
	config.Replicas, config.Discard, config.Metadata = b.replicas, jetstream.DiscardNew, map[string]string{formatKey: format}
	err := b.SetUp(ctx, func(ctx context.Context) (err error) {
		if stream, err = b.JS.Stream(ctx, config.Name); errors.Is(err, jetstream.ErrStreamNotFound) {
			stream, err = b.JS.CreateStream(ctx, config)
		}
		if isAPIError(err, jetstream.JSErrCodeStreamNameInUse) { // another process was quicker
			stream, err = b.JS.Stream(ctx, config.Name)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the stream %s: %w", config.Name, err)
	}
	switch found := stream.CachedInfo().Config; {
	case found.Metadata[formatKey] != format:
		return nil, fmt.Errorf("the stream %s has the format %q, and only %q is supported", config.Name, found.Metadata[formatKey], format)
	case config.AllowMsgTTL && !found.AllowMsgTTL:
		return nil, fmt.Errorf("the stream %s has to allow TTLs on messages, which needs NATS 2.11", config.Name)
	}
	return stream, nil
}

// SetUp is Retry for a limited time.
func (b *Broker) SetUp(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return b.Retry(ctx, call)
}

// CleanUp is SetUp for what has to be tried even if ctx has ended, and expires if that fails.
func (b *Broker) CleanUp(ctx context.Context, call func(context.Context) error) {
	if err := b.SetUp(context.WithoutCancel(ctx), call); err != nil {
		b.Log.Warn("jetstream: something is left until it expires", "error", err)
	}
}

// Retry makes a call until it succeeds, ctx ends, or it fails in a way that waiting cannot mend.
func (b *Broker) Retry(ctx context.Context, call func(context.Context) error) error {
	waits := backoff.Backoff{Min: 10 * time.Millisecond, Max: time.Second}
	for attempts := 1; ; attempts++ {
		attempt, cancel := context.WithTimeout(ctx, attemptTime)
		err := call(attempt)
		if cancel(); err == nil || b.lasting(err) {
			return err
		}
		if attempts%30 == 8 {
			b.Log.Warn("jetstream: waiting for the broker", "error", err)
		}
		if cause := waits.Wait(ctx); cause != nil && errors.Is(err, ctx.Err()) {
			return cause
		} else if cause != nil {
			return fmt.Errorf("%w, after: %v", cause, err)
		}
	}
}

// ErrConflict says that another writer came first.
var ErrConflict = errors.New("another writer came first")

// Codes that the client library has no names for.
const (
	codeAccountFull jetstream.ErrorCode = 10002
	codeNoResources jetstream.ErrorCode = 10023
	codeStorageFull jetstream.ErrorCode = 10047
	codeNoCluster   jetstream.ErrorCode = 10074
	codeStoreFailed jetstream.ErrorCode = 10077
)

func (b *Broker) lasting(err error) bool {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		inFlight := api.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequenceConstant
		return api.Code == 400 && !inFlight || api.Code == 404 || api.ErrorCode == codeStoreFailed && strings.Contains(api.Description, "exceeded") ||
			isAPIError(err, codeAccountFull, codeNoResources, codeStorageFull, codeNoCluster,
				jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount)
	}
	return b.JS.Conn().IsClosed() || errors.Is(err, ErrConflict) || errors.Is(err, nats.ErrMaxPayload)
}

func isAPIError(err error, codes ...jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, api.ErrorCode)
}

const headerWrite = "Triwire-Write"

// Swap stores msg if after is still the last sequence on its subject, where 0 is none, and
// otherwise fails with ErrConflict. If an answer is lost, it finds out whether its write happened.
func (b *Broker) Swap(ctx context.Context, stream jetstream.Stream, msg *nats.Msg, after uint64, opts ...jetstream.PublishOpt) (seq uint64, _ error) {
	id, attempts := rand.Text(), 0
	msg.Header.Set(headerWrite, id)
	opts = append(opts, jetstream.WithExpectLastSequencePerSubject(after), jetstream.WithRetryAttempts(0))
	err := b.Retry(ctx, func(ctx context.Context) error {
		attempts++
		ack, err := b.JS.PublishMsg(ctx, msg, opts...)
		switch {
		case err == nil:
			seq = ack.Sequence
			return nil
		case !isAPIError(err, jetstream.JSErrCodeStreamWrongLastSequence):
			return err
		case attempts == 1:
			return ErrConflict
		}
		next, err := stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(msg.Subject))
		switch missing := errors.Is(err, jetstream.ErrMsgNotFound); {
		case missing && stream.CachedInfo().Config.AllowDirect:
			return errors.New("a replica is behind")
		case missing || err == nil && next.Header.Get(headerWrite) != id:
			return ErrConflict
		case err == nil:
			seq = next.Sequence
		}
		return err
	})
	return seq, err
}

// Last returns the latest message on a subject, or nil.
func (b *Broker) Last(ctx context.Context, stream jetstream.Stream, subject string) (msg *jetstream.RawStreamMsg, _ error) {
	err := b.Retry(ctx, func(ctx context.Context) (err error) {
		msg, err = stream.GetLastMsgForSubject(ctx, subject)
		return err
	})
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	return msg, err
}

// Info returns a stream's state, with its subjects that match filter unless that is empty.
func (b *Broker) Info(ctx context.Context, stream jetstream.Stream, filter string) (state jetstream.StreamState, _ error) {
	err := b.Retry(ctx, func(ctx context.Context) error {
		// A handle of its own, since Info changes the one that it is called on.
		own, err := b.JS.Stream(ctx, stream.CachedInfo().Config.Name)
		if err != nil {
			return err
		}
		info := own.CachedInfo()
		if filter != "" {
			if info, err = own.Info(ctx, jetstream.WithSubjectFilter(filter)); err != nil {
				return err
			}
		}
		if info.Cluster != nil && info.Config.Replicas > 1 && info.Cluster.Leader == "" {
			return errors.New("the stream has no leader") // and a follower may be behind
		}
		state = info.State
		return nil
	})
	return state, err
}
