package pipenats

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/redial"
)

const (
	// askTimeout is how long a worker waits for one answer of a gateway.
	askTimeout = 5 * time.Second

	// These bound the pause after a request that got no answer.
	minAskPause = 50 * time.Millisecond
	maxAskPause = 500 * time.Millisecond
)

// errUnwanted says that a job's gateway has refused it, or is gone.
var errUnwanted = errors.New("pipenats: the part is wanted no more")

// A requester is what asking a gateway needs of a connection.
type requester interface {
	RequestMsgWithContext(ctx context.Context, msg *nats.Msg) (*nats.Msg, error)
	IsClosed() bool
}

// askGateway repeats a request until a gateway answers. It fails with errUnwanted if the gateway
// says no, or is missing for longer than grace. While it is this end that is cut off, it waits.
func askGateway(ctx context.Context, conn requester, request *nats.Msg, grace time.Duration) error {
	loop := redial.Loop{MinWait: minAskPause, MaxWait: maxAskPause, RetryFor: grace}
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		err := askOnce(ctx, conn, request)
		gatewayIsMissing := errors.Is(err, nats.ErrNoResponders)
		switch {
		case err == nil:
			return redial.Progressed, nil
		case err == errUnwanted, conn.IsClosed(), broker.IsRefusal(err):
			return redial.Refused, err
		case gatewayIsMissing && grace == 0:
			return redial.Refused, err // to a Loop, a RetryFor of 0 means for ever
		case gatewayIsMissing:
			return redial.Failed, err
		default:
			// This end is cut off, and the gateway may well be there. So its grace starts afresh.
			return redial.Connected, err
		}
	})
	if err == nil || err == errUnwanted {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, nats.ErrNoResponders) {
		return errUnwanted
	}
	return err
}

// askOnce makes one request, and returns errUnwanted if the answer is no.
func askOnce(ctx context.Context, conn requester, request *nats.Msg) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	answer, err := conn.RequestMsgWithContext(ctx, request)
	if err != nil {
		return err
	}
	if string(answer.Data) != answerYes {
		return errUnwanted
	}
	return nil
}
