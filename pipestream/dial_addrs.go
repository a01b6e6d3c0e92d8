package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

const (
	// fallbackDelay is how long an address has to itself, as in net.Dialer.
	fallbackDelay = 300 * time.Millisecond
	// refusalGrace is how long silent addresses are waited for once another has refused us.
	refusalGrace = time.Second
)

// An addrRace connects to the first of a host's addresses that will serve.
//
// A dead address is silent over UDP, so the next is tried after a short delay while the earlier go
// on, as RFC 8305 has it. Only the QUIC handshakes overlap: capabilities are offered to one
// address at a time, so that no server authorizes, or is told of, a connection that loses.
type addrRace struct {
	uri     URI
	tlsConf *tls.Config
	opts    Options

	untried  []netip.Addr
	pending  int // counts the attempts whose outcome has not been taken
	outcomes chan dialOutcome
	attempts sync.WaitGroup
	err      error // is the most telling so far
}

// A dialOutcome has either a route or an error.
type dialOutcome struct {
	route *route
	err   error
}

// dialAddrs connects to one of addrs, which must not be empty.
func dialAddrs(ctx context.Context, u URI, addrs []netip.Addr, tlsConf *tls.Config, opts Options) (*Conn, error) {
	race := &addrRace{
		uri:      u,
		tlsConf:  tlsConf,
		opts:     opts,
		untried:  alternateFamilies(addrs),
		outcomes: make(chan dialOutcome, len(addrs)),
	}
	raceCtx, cancel := context.WithCancel(ctx)
	defer race.closeLosers()
	defer cancel()
	return race.run(raceCtx)
}

// alternateFamilies returns an IPv4 address, an IPv6 one and so on, each family in its own order.
func alternateFamilies(addrs []netip.Addr) []netip.Addr {
	var v4, v6 []netip.Addr
	for _, addr := range addrs {
		addr = addr.Unmap()
		if addr.Is4() {
			v4 = append(v4, addr)
		} else {
			v6 = append(v6, addr)
		}
	}

	var ordered []netip.Addr
	for i := range max(len(v4), len(v6)) {
		for _, family := range [][]netip.Addr{v4, v6} {
			if i < len(family) && !slices.Contains(ordered, family[i]) {
				ordered = append(ordered, family[i])
			}
		}
	}
	return ordered
}

func (r *addrRace) run(ctx context.Context) (*Conn, error) {
	for len(r.untried) > 0 || r.pending > 0 {
		if len(r.untried) > 0 {
			r.startNext(ctx)
		}

		var timeUp <-chan time.Time
		if len(r.untried) > 0 {
			timeUp = time.After(min(fallbackDelay, share(ctx, len(r.untried)+1)))
		} else if isRefusal(r.err) {
			timeUp = time.After(refusalGrace)
		}

		select {
		case outcome := <-r.outcomes:
			r.pending--
			if conn := r.finish(ctx, outcome); conn != nil {
				return conn, nil
			}
		case <-timeUp:
			if len(r.untried) == 0 {
				return nil, r.err
			}
		case <-ctx.Done():
			if isRefusal(r.err) {
				return nil, fmt.Errorf("%w, after another address gave: %w", context.Cause(ctx), r.err)
			}
			return nil, context.Cause(ctx)
		}
	}
	return nil, r.err
}

// share returns one of so many equal parts of the time that ctx has left.
func share(ctx context.Context, parts int) time.Duration {
	deadline, ok := ctx.Deadline()
	if !ok {
		return math.MaxInt64
	}
	return time.Until(deadline) / time.Duration(parts)
}

func (r *addrRace) startNext(ctx context.Context) {
	addr := netip.AddrPortFrom(r.untried[0], r.uri.Port)
	r.untried = r.untried[1:]
	r.pending++

	// A socket belongs to the network namespace of the thread that makes it, which has to be the caller's.
	socket, err := listenFor(addr.Addr())
	if err != nil {
		r.outcomes <- dialOutcome{err: err}
		return
	}
	r.attempts.Go(func() {
		route, err := connectQUIC(ctx, socket, net.UDPAddrFromAddrPort(addr), r.tlsConf, r.opts)
		r.outcomes <- dialOutcome{route: route, err: err}
	})
}

// finish makes a connection of an outcome, or notes why it cannot and returns nil.
func (r *addrRace) finish(ctx context.Context, outcome dialOutcome) *Conn {
	if outcome.err != nil {
		r.note(outcome.err)
		return nil
	}

	// A server that hangs must leave time for the others.
	if others := r.pending + len(r.untried); others > 0 {
		late := wire.Errorf(wire.TimedOut, "the peer's capabilities did not come within its share of the deadline")
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, share(ctx, others+1), exportError(late))
		defer cancel()
	}
	conn, err := negotiate(ctx, outcome.route, r.uri.Session, r.opts)
	if err != nil {
		r.note(err)
		return nil
	}
	return conn
}

// note keeps the first refusal, or else the first silence, or else the first error of this machine's.
func (r *addrRace) note(err error) {
	isSilenceAfterLocal := isLocalFailure(r.err) && !isLocalFailure(err)
	isFirstRefusal := isRefusal(err) && !isRefusal(r.err)
	if r.err == nil || isSilenceAfterLocal || isFirstRefusal {
		r.err = err
	}
}

// isLocalFailure reports whether this machine cannot send to an address at all.
func isLocalFailure(err error) bool {
	_, ok := errors.AsType[*net.OpError](err)
	return ok
}

// isRefusal reports whether err came of an answer from a server.
func isRefusal(err error) bool {
	isSilence := errors.Is(err, CodeIdleTimeout) || errors.Is(err, CodeTimedOut)
	return err != nil && !isSilence && !isLocalFailure(err)
}

// closeLosers waits for the attempts, whose context must have ended.
func (r *addrRace) closeLosers() {
	r.attempts.Wait()
	for range r.pending {
		if outcome := <-r.outcomes; outcome.route != nil {
			closeQUIC(outcome.route.quic, errClosed)
			outcome.route.close()
		}
	}
}
