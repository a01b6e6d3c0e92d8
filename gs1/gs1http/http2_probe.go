package gs1http

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/guard"
)

const (
	// waitsPerTimeout divides a dial's time. One part is for the answer and one for
	// a probe's, which leaves the rest for another connection.
	waitsPerTimeout = 4
	// maxDeadConns is how many dead connections one request may meet.
	maxDeadConns = 4
	// poolTimeout bounds a request that only has to reach a pooled connection.
	poolTimeout = time.Second
)

var errDeadConn = errors.New("gs1http: the HTTP/2 connection does not answer")

// A probingTransport gets a GET past pooled HTTP/2 connections that have died without
// a word, as when a NAT forgets them. Ending a request leaves such a connection in the
// pool, where every later request would find it.
//
// It works through requests and traces alone, so any RoundTripper may be under it. It
// closes no connection, and so a wrong verdict harms no other request.
type probingTransport struct {
	next      http.RoundTripper
	answerFor time.Duration // how long a request waits before its connection is probed
	probeFor  time.Duration // how long the probe waits
}

// newProbingTransport returns the transport for a dial that ctx bounds.
func newProbingTransport(ctx context.Context, next http.RoundTripper, timeout time.Duration) *probingTransport {
	if next == nil {
		next = http.DefaultTransport
	}
	if timeout <= 0 {
		timeout = defaultTimeout
	}

	wait := timeout / waitsPerTimeout
	t := &probingTransport{next: next, answerFor: wait, probeFor: wait}
	if deadline, ok := ctx.Deadline(); ok {
		t.answerFor = min(wait, time.Until(deadline)/waitsPerTimeout)
	}
	return t
}

func (t *probingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	for range maxDeadConns {
		resp, err := t.try(req)
		if err != errDeadConn {
			return resp, err
		}
	}
	return nil, errDeadConn
}

// try sends req once. It returns errDeadConn if that went into a dead connection.
func (t *probingTransport) try(req *http.Request) (*http.Response, error) {
	ctx, abandon := context.WithCancelCause(req.Context())
	taken := new(route)
	waiting, stopWaiting := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWaiting()

	var dead net.Conn
	var watching sync.WaitGroup
	watching.Go(func() {
		guard.Run("the RoundTripper", func() {
			dead = t.findDeadConn(waiting, req, taken)
			if dead != nil && waiting.Err() == nil {
				abandon(errDeadConn)
			}
		}, func(crash *guard.PanicError) {
			abandon(crash)
		})
	})
	resp, err := t.next.RoundTrip(req.WithContext(taken.trace(ctx)))
	stopWaiting()
	watching.Wait()

	if err == nil && ctx.Err() == nil {
		return resp, nil // ctx ends with that of req
	}
	if err == nil {
		_ = resp.Body.Close() // it came too late
		err = context.Cause(ctx)
	}
	if dead != nil && ctx.Err() != nil {
		t.retire(req, dead)
	}
	abandon(err)
	if context.Cause(ctx) == errDeadConn {
		return nil, errDeadConn
	}
	return nil, err
}

// findDeadConn returns the connection of a request that waits, if a probe on it has
// no answer either by the time that it or ctx ends. A slow handler does not hold up a probe.
func (t *probingTransport) findDeadConn(ctx context.Context, req *http.Request, taken *route) net.Conn {
	select {
	case <-time.After(t.answerFor):
	case <-ctx.Done():
		return nil
	}
	conn := taken.sharedConn()
	if conn == nil {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, t.probeFor)
	defer cancel()
	probeRoute := new(route)
	answered := t.send(newProbe(probeRoute.trace(ctx), req))
	if answered || ctx.Err() == nil || probeRoute.sharedConn() != conn {
		return nil
	}
	return conn
}

// retire takes conn out of the pool, by a request on it that asks for a close.
// The transport then closes it once its other requests have ended.
func (t *probingTransport) retire(req *http.Request, conn net.Conn) {
	// Another client may have retired it, and the close would then fall on its successor.
	if t.touchPool(req, false) == conn {
		t.touchPool(req, true)
	}
}

// touchPool sends a probe without waiting for its answer, and returns the pooled connection that took it.
func (t *probingTransport) touchPool(req *http.Request, thenClose bool) net.Conn {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(req.Context()), poolTimeout)
	defer cancel()
	taken := new(route)
	ctx = httptrace.WithClientTrace(taken.trace(ctx), &httptrace.ClientTrace{
		ConnectStart: func(_, _ string) { cancel() },
		WroteHeaders: cancel,
	})

	probe := newProbe(ctx, req)
	probe.Close = thenClose
	t.send(probe)
	return taken.sharedConn()
}

// send reports whether a probe gets an answer, of whatever status.
func (t *probingTransport) send(probe *http.Request) (answered bool) {
	resp, err := t.next.RoundTrip(probe)
	if err != nil {
		return false
	}
	_ = resp.Body.Close()
	return true
}

// newProbe returns "OPTIONS *" for the server of req, which is HTTP's request that does nothing.
func newProbe(ctx context.Context, req *http.Request) *http.Request {
	probe := &http.Request{
		Method: http.MethodOptions,
		URL:    &url.URL{Scheme: req.URL.Scheme, Host: req.URL.Host, Path: "*"},
		Host:   req.Host,
		Header: http.Header{},
	}
	return probe.WithContext(ctx)
}

// A route records which connection a request has taken.
type route struct {
	mu      sync.Mutex
	conn    net.Conn
	isHTTP2 bool
}

func (r *route) trace(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn:          r.gotConn,
		WroteHeaderField: r.wroteHeaderField,
	})
}

func (r *route) gotConn(info httptrace.GotConnInfo) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conn = nil
	if info.Conn != nil && reflect.ValueOf(info.Conn).Comparable() {
		r.conn = info.Conn
	}
}

// wroteHeaderField knows HTTP/2 by its pseudo-headers, which it has without TLS too.
func (r *route) wroteHeaderField(name string, _ []string) {
	if !strings.HasPrefix(name, ":") {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.isHTTP2 = true
}

// sharedConn returns the request's connection, or nil if that is not one of HTTP/2.
// A connection of HTTP/1 ends with a request that is given up.
func (r *route) sharedConn() net.Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.isHTTP2 {
		return nil
	}
	return r.conn
}
