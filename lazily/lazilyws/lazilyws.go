// Package lazilyws carries lazily over WebSocket, one message to a message: JSON as
// text and the other codecs as binary, with either accepted. Pings notice a dead peer.
package lazilyws

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// Options configure either end. Nil and the zero value give the defaults.
type Options struct {
	// OriginPatterns names other hosts whose pages may connect to a [Handler], as for [path.Match].
	OriginPatterns []string
	// Header is sent by a [Dialer], and is the place for credentials.
	Header http.Header
	// Client makes a Dialer's requests. The default is [http.DefaultClient].
	Client *http.Client
}

// requestKey is the context key of the request that a peer came by.
type requestKey struct{}

// Handler serves each request as a peer of server, whose Authorize gets the request's
// context. A page from another origin is refused, unless opts names it.
//
// The close code tells a page why its connection has ended, and no reason has the text of an error:
//
//	1001  the server is shutting down, or the request's context has ended
//	1002  the handshake does not match; the reason names the field
//	1007  a message of the page's is invalid
//	1008  Authorize has refused the page, at first or in a Reauthorize
//	1009  a message of either end's is too large
//	1011  the server has failed, as with a panic in a callback
//	1013  the server has its Options.MaxConns
func Handler(server *lazily.Server, opts *Options) http.Handler {
	o := option.Copy(opts)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws, err := wsock.Accept(w, r, o.OriginPatterns)
		if err != nil {
			return // Accept has answered the request
		}
		ctx := context.WithValue(r.Context(), requestKey{}, r)
		_ = server.ServeConn(ctx, newServerConn(ws, r.TLS)) // the server logs what is worth knowing
	})
}

// Request returns the request that a peer came by, from the context that Authorize is
// given. It is nil for a peer of another transport.
func Request(ctx context.Context) *http.Request {
	r, _ := ctx.Value(requestKey{}).(*http.Request)
	return r
}

// Dialer is for [lazily.Connect] to a ws:// or wss:// URL. If the answer is 401 or 403, its
// error matches [lazily.ErrDenied] and ends a Replica, which would only send the same Header again.
func Dialer(url string, opts *Options) lazily.Dialer {
	o := option.Copy(opts)
	return func(ctx context.Context) (io.ReadWriteCloser, error) {
		ws, status, err := wsock.Dial(ctx, url, o.Client, o.Header)
		if wsock.IsDenial(status) {
			return nil, fmt.Errorf("%w: %w", lazily.ErrDenied, err)
		}
		if err != nil {
			return nil, err
		}
		return newConn(ws), nil
	}
}
