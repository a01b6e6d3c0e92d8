package gs1http

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/redact"
)

// Follow follows a feed by SSE at an http or https URL, or by WebSocket at a ws
// or wss one. It fails if the first connection does, and ctx bounds only that one.
// The URL's parameter cursor=latest stands for [gs1.CursorLatest].
//
// Before it reconnects, it waits for as long as a Retry-After header or SSE's retry
// field asks. No error shows the URL's userinfo, query or fragment.
func Follow(ctx context.Context, url string, opts *Options) (*gs1.Follower, error) {
	o := option.Copy(opts)
	following := option.Copy(o.GS1)
	if following.Cursor == "" && asksForLatest(url) {
		following.Cursor = gs1.CursorLatest
	}

	memory := newSSEMemory(following.RetryFor)
	dialer := func(ctx context.Context, from gs1.Resume) (gs1.Conn, error) {
		conn, err := dial(ctx, url, streamWish{from: memory.resume(from), caughtUp: true}, &o)
		if err != nil {
			return nil, memory.withWait(err)
		}
		if stream, ok := conn.(*sseReader); ok {
			return memory.watch(stream), nil
		}
		return conn, nil
	}
	return gs1.NewFollower(ctx, dialer, &following)
}

// asksForLatest reports whether a URL has the parameter cursor=latest.
func asksForLatest(address string) bool {
	u, err := url.Parse(address)
	return err == nil && u.Query().Get(cursorParam) == gs1.CursorLatest
}

// Dial makes one connection to a URL such as [Follow] takes. With SSE it only
// receives. ctx bounds the dialing alone.
func Dial(ctx context.Context, url string, opts *Options) (gs1.Conn, error) {
	o := option.Copy(opts)
	return dial(ctx, url, streamWish{}, &o)
}

func dial(ctx context.Context, address string, wish streamWish, opts *Options) (gs1.Conn, error) {
	u, err := url.Parse(address)
	if err != nil {
		return nil, redact.Error(err)
	}
	switch u.Scheme {
	case "http", "https":
		return dialSSE(ctx, *u, wish, opts)
	case "ws", "wss":
		return dialWebSocket(ctx, address, opts)
	}
	return nil, fmt.Errorf("gs1http: the scheme %q is not http, https, ws or wss", u.Scheme)
}

// A StatusError is an HTTP response that is not a stream. It matches
// [gs1.ErrRefused], and so ends a Follower, unless it is a 408, a 429 or a 5xx.
// After one of those, a Follower waits for as long as any Retry-After asks.
type StatusError struct{ StatusCode int }

func (e *StatusError) Error() string {
	return fmt.Sprintf("gs1http: the server answers %d %s", e.StatusCode, http.StatusText(e.StatusCode))
}

// Is implements the match with gs1.ErrRefused.
func (e *StatusError) Is(target error) bool {
	temporary := e.StatusCode == http.StatusRequestTimeout ||
		e.StatusCode == http.StatusTooManyRequests ||
		e.StatusCode >= http.StatusInternalServerError
	return target == gs1.ErrRefused && !temporary
}

// A refusal says why a response with a good status is no stream. It matches [gs1.ErrRefused].
type refusal string

func (r refusal) Error() string { return "gs1http: " + string(r) }

func (refusal) Unwrap() error { return gs1.ErrRefused }
