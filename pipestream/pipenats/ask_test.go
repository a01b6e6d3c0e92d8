package pipenats

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"
)

// A phase is how a fakeConn answers, up to a time after its start.
type phase struct {
	until  time.Duration
	answer string
	err    error
}

// A fakeConn goes through its phases, and stays in the last.
type fakeConn struct {
	start  time.Time
	phases []phase
	closed bool
}

func (c *fakeConn) IsClosed() bool { return c.closed }

func (c *fakeConn) RequestMsgWithContext(ctx context.Context, _ *nats.Msg) (*nats.Msg, error) {
	for len(c.phases) > 1 && time.Since(c.start) >= c.phases[0].until {
		c.phases = c.phases[1:]
	}
	p := c.phases[0]
	if p.err == context.DeadlineExceeded {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return &nats.Msg{Data: []byte(p.answer)}, p.err
}

func TestAskingAGateway(t *testing.T) {
	errStopped := errors.New("the worker has stopped")
	yes := phase{answer: answerYes}
	no := phase{}
	missing := func(until time.Duration) phase { return phase{until: until, err: nats.ErrNoResponders} }
	cutOff := func(until time.Duration) phase { return phase{until: until, err: context.DeadlineExceeded} }

	for name, c := range map[string]struct {
		phases []phase
		grace  time.Duration
		closed bool
		want   error
	}{
		"yes":                         {phases: []phase{yes}},
		"no":                          {phases: []phase{no}, grace: gatewayGrace, want: errUnwanted},
		"missing without grace":       {phases: []phase{missing(time.Millisecond), yes}, want: errUnwanted},
		"back within the grace":       {phases: []phase{missing(4 * time.Second), yes}, grace: gatewayGrace},
		"back after the grace":        {phases: []phase{missing(7 * time.Second), yes}, grace: gatewayGrace, want: errUnwanted},
		"cut off without grace":       {phases: []phase{cutOff(time.Minute), yes}},
		"the grace follows an outage": {phases: []phase{cutOff(time.Second), missing(9 * time.Second), yes}, grace: gatewayGrace},
		"cut off until stopped":       {phases: []phase{cutOff(0)}, grace: gatewayGrace, want: errStopped},
		"closed":                      {phases: []phase{{err: nats.ErrConnectionClosed}}, closed: true, want: nats.ErrConnectionClosed},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeoutCause(t.Context(), time.Hour, errStopped)
				defer cancel()
				conn := &fakeConn{start: time.Now(), phases: c.phases, closed: c.closed}
				require.Equal(t, c.want, askGateway(ctx, conn, nats.NewMsg("gateway"), c.grace))
			})
		})
	}
}
