// Package lazilyws carries lazily over WebSocket, one message to a message: JSON as
// text and the other codecs as binary, with either accepted. Pings notice a dead peer.
package lazilyws

import (
	"context"
	"io"
	"net/http"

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

func (o *Options) orZero() *Options {
	if o == nil {
		return &Options{}
	}
	return o
}

type requestKey struct{}

// Handler serves each request as a peer of server, whose Authorize gets the request's
// context. A page from another origin is refused, unless opts names it.
func Handler(server *lazily.Server, opts *Options) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if ws, err := wsock.Accept(w, r, opts.orZero().OriginPatterns); err == nil {
			_ = server.ServeConn(context.WithValue(r.Context(), requestKey{}, r), newConn(ws, r.TLS)) // it logs what is worth knowing
		}
	})
}

// Request returns the one that a peer came by, from the context that Authorize is
// given. It is nil for a peer of another transport.
func Request(ctx context.Context) *http.Request {
	r, _ := ctx.Value(requestKey{}).(*http.Request)
	return r
}

// Dialer is for [lazily.Connect] to a ws:// or wss:// URL.
func Dialer(url string, opts *Options) lazily.Dialer {
	opts = opts.orZero()
	return func(ctx context.Context) (io.ReadWriteCloser, error) {
		ws, _, err := wsock.Dial(ctx, url, opts.Client, opts.Header)
		if err != nil {
			return nil, err
		}
		return newConn(ws, nil), nil
	}
}
