package pipenats

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/backoff"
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

// askGateway repeats a request until a gateway answers. It fails with errUnwanted if the gateway
// says no, or is missing for longer than grace. While it is this end that is cut off, it waits.
func askGateway(ctx context.Context, conn *nats.Conn, request *nats.Msg, grace time.Duration) error {
	pauses := backoff.Backoff{Min: minAskPause, Max: maxAskPause}
	deadline := time.Now().Add(grace)
	for {
		err := askOnce(ctx, conn, request)
		if err == nil || err == errUnwanted {
			return err
		}
		gatewayIsMissing := errors.Is(err, nats.ErrNoResponders)
		if gatewayIsMissing && !time.Now().Before(deadline) {
			return errUnwanted
		}
		if conn.IsClosed() {
			return err
		}
		if !gatewayIsMissing {
			deadline = time.Now().Add(grace)
		}
		if err := pauses.Wait(ctx); err != nil {
			return err
		}
	}
}

// askOnce makes one request, and returns errUnwanted if the answer is no.
func askOnce(ctx context.Context, conn *nats.Conn, request *nats.Msg) error {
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
