package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
)

const (
	// attemptTimeout is how long one request may take at first. On a slow link that grows, up to maxAttemptTimeout.
	attemptTimeout    = 5 * time.Second
	maxAttemptTimeout = 2 * time.Minute
	// slowPing is the round trip from which a link counts as slow.
	slowPing = 100 * time.Millisecond
	// taskTimeout bounds all attempts at a task that is not worth waiting for ever.
	taskTimeout = 30 * time.Second

	// Retry logs the failure of attempt firstWarning, and then that of one in every warnEvery.
	firstWarning = 8
	warnEvery    = 30
)

// Retry makes a call until it succeeds, ctx ends, or it fails in a way that waiting cannot mend.
func (b *Broker) Retry(ctx context.Context, call func(context.Context) error) error {
	waits := backoff.Backoff{Min: 10 * time.Millisecond, Max: time.Second}
	timeout := attemptTimeout
	for attempt := 1; ; attempt++ {
		attemptCtx, cancel := context.WithTimeout(ctx, timeout)
		err := call(attemptCtx)
		cancel()
		if err == nil {
			return nil
		}
		if b.isPermanent(err) {
			return b.Explain(err)
		}
		if attempt%warnEvery == firstWarning {
			b.Log.Warn("jetstream: waiting for the broker", "error", err)
		}
		if errors.Is(err, context.DeadlineExceeded) {
			timeout = b.nextTimeout(ctx, timeout)
		}

		if cause := waits.Wait(ctx); cause != nil {
			if errors.Is(err, ctx.Err()) {
				// The attempt's error only repeats that ctx has ended.
				return cause
			}
			return fmt.Errorf("%w, after: %v", cause, err)
		}
	}
}

// nextTimeout returns how long an attempt may take, after one that has used up last. It first waits
// for a ping, which travels behind all that is still on the link, so that a retry does not add to a jam.
// If the ping is quick, the request was lost and not slow, and a longer wait would not help.
func (b *Broker) nextTimeout(ctx context.Context, last time.Duration) time.Duration {
	conn := b.JS.Conn()
	if ctx.Err() != nil || !conn.IsConnected() {
		return attemptTimeout
	}

	ctx, cancel := context.WithTimeout(ctx, maxAttemptTimeout)
	defer cancel()
	start := time.Now()
	err := conn.FlushWithContext(ctx)
	ping := time.Since(start)
	if err != nil || ping < slowPing {
		return attemptTimeout
	}
	return min(2*(last+ping), maxAttemptTimeout)
}

// Explain adds to err why the server has closed the connection, if it has.
func (b *Broker) Explain(err error) error {
	conn := b.JS.Conn()
	if !conn.IsClosed() {
		return err
	}
	reason := conn.LastError()
	if reason == nil || errors.Is(err, reason) {
		return err
	}
	return fmt.Errorf("%w, after: %w", err, reason)
}

// SetUp is Retry for a limited time.
func (b *Broker) SetUp(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, taskTimeout)
	defer cancel()
	return b.Retry(ctx, call)
}

// CleanUp is SetUp for a removal, which has to be tried even if ctx has ended.
// It only logs a failure, since whatever is left will expire.
func (b *Broker) CleanUp(ctx context.Context, call func(context.Context) error) {
	if err := b.SetUp(context.WithoutCancel(ctx), call); err != nil {
		b.Log.Warn("jetstream: something is left until it expires", "error", err)
	}
}

// The Code of a jetstream.APIError is a status, as in HTTP.
const (
	statusBadRequest = 400
	statusNotFound   = 404
)

// The client library has no names for these codes.
const (
	codeAccountFull jetstream.ErrorCode = 10002
	codeNoResources jetstream.ErrorCode = 10023
	codeMemoryFull  jetstream.ErrorCode = 10028
	codeNoAccount   jetstream.ErrorCode = 10035
	codeStorageFull jetstream.ErrorCode = 10047
	codeBadConfig   jetstream.ErrorCode = 10052
	codeNoCluster   jetstream.ErrorCode = 10074
	codeStoreFailed jetstream.ErrorCode = 10077
)

// isPermanent reports whether another attempt would only fail in the same way.
func (b *Broker) isPermanent(err error) bool {
	if apiErr, ok := errors.AsType[*jetstream.APIError](err); ok {
		return isPermanentAPIError(apiErr)
	}
	return b.JS.Conn().IsClosed() || errors.Is(err, ErrConflict) || IsRefusal(err)
}

// isPermanentAPIError is isPermanent for an answer of the server.
func isPermanentAPIError(err *jetstream.APIError) bool {
	switch {
	case err.Code == statusNotFound:
		return true
	case err.Code == statusBadRequest:
		// This one code means that another write to the subject is still in flight.
		return err.ErrorCode != jetstream.JSErrCodeStreamWrongLastSequenceConstant
	case err.ErrorCode == codeStoreFailed:
		// Only the description tells a stream that is at its limit from a passing fault.
		return strings.Contains(err.Description, "exceeded")
	}
	return isJetStreamOff(err) ||
		isAPIError(err, codeAccountFull, codeNoResources, codeMemoryFull, codeNoAccount, codeStorageFull, codeBadConfig, codeNoCluster)
}

func isJetStreamOff(err error) bool {
	return isAPIError(err, jetstream.JSErrCodeJetStreamNotEnabled, jetstream.JSErrCodeJetStreamNotEnabledForAccount)
}

// isAPIError reports whether err is an answer of the server with one of the codes.
func isAPIError(err error, codes ...jetstream.ErrorCode) bool {
	apiErr, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, apiErr.ErrorCode)
}
