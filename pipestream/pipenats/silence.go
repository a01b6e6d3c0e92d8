package pipenats

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/broker"
)

// The broker says "no responders" for a gateway that is gone, but only if nobody else has
// subscribed to its subjects, as an operator does who watches them with a wildcard. So a
// gateway also counts as gone once it has answered nothing for AckWait, while the broker has.

const (
	// goneTime is how long the jobs of a silent gateway are dropped without asking, so
	// that each does not hold a slot in turn. A gateway that comes back queues them again.
	goneTime = 5 * time.Second
	// pingTimeout is how long the broker may take to show that this end is not cut off.
	pingTimeout = time.Second
)

// A gatewayLine is the requester for one gateway. Its requests fail with errUnwanted once that is gone.
type gatewayLine struct {
	broker   *broker.Broker
	silences *silenceTable
	id       string
	limit    time.Duration // of the gateway's silence
}

func (l gatewayLine) IsClosed() bool { return l.broker.JS.Conn().IsClosed() }

func (l gatewayLine) RequestMsgWithContext(ctx context.Context, msg *nats.Msg) (*nats.Msg, error) {
	if l.silences.isGone(l.id) {
		return nil, errUnwanted
	}

	asked := time.Now()
	reconnects := l.broker.JS.Conn().Stats().Reconnects
	answer, err := l.broker.Request(ctx, msg)
	if errors.Is(err, context.DeadlineExceeded) && l.stayedConnected(reconnects) {
		l.silences.missed(l.id, asked, l.limit)
	} else if !errors.Is(err, context.Canceled) {
		l.silences.clear(l.id)
	}
	return answer, err
}

// stayedConnected reports whether the broker answers, on the connection that followed so many reconnects.
func (l gatewayLine) stayedConnected(reconnects uint64) bool {
	conn := l.broker.JS.Conn()
	if !conn.IsConnected() {
		return false
	}
	err := conn.FlushTimeout(pingTimeout)
	return err == nil && conn.Stats().Reconnects == reconnects
}

// A silence is a run of requests that a gateway has not answered.
type silence struct {
	first time.Time // when the first was made
	last  time.Time // when the latest was given up
	gone  bool      // the run has reached its limit
}

// isOver reports whether the silence says nothing about the present.
func (s silence) isOver() bool {
	if s.gone {
		return time.Since(s.last) > goneTime
	}
	return time.Since(s.last) > 2*askTimeout
}

// A silenceTable has the gateways that do not answer a Queue's workers.
// Its zero value is empty. Its lock is never held across the network, or with another.
type silenceTable struct {
	mu        sync.Mutex
	byGateway map[string]silence
}

// missed records that a request, which was made at the time asked, has had no answer.
func (st *silenceTable) missed(gateway string, asked time.Time, limit time.Duration) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byGateway == nil {
		st.byGateway = map[string]silence{}
	}
	maps.DeleteFunc(st.byGateway, func(_ string, s silence) bool { return s.isOver() })

	s, found := st.byGateway[gateway]
	if !found {
		s.first = asked
	}
	s.last = time.Now()
	s.gone = s.last.Sub(s.first) >= limit
	st.byGateway[gateway] = s
}

// clear ends a gateway's silence.
func (st *silenceTable) clear(gateway string) {
	st.mu.Lock()
	defer st.mu.Unlock()
	delete(st.byGateway, gateway)
}

func (st *silenceTable) isGone(gateway string) bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	s := st.byGateway[gateway]
	return s.gone && !s.isOver()
}
