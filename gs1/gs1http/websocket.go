package gs1http

import (
	"net/http"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/wsock"
)

// WebSocket returns a handler that serves the feed over WebSocket, or to each client the
// part of it that [Options.View] gives. A page from another origin is refused, unless
// [Options.OriginPatterns] names it. While the feed is full or closed, the answer is 503.
func WebSocket(feed *gs1.Feed, opts *Options) http.Handler {
	o := option.Copy(opts)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		src, ok := o.sourceFor(w, r, feed)
		if !ok {
			return
		}
		serveStream(w, r, src, func() (gs1.Conn, error) {
			return acceptWebSocket(w, r, &o, feedLimits)
		})
	})
}

// AcceptWebSocket upgrades the request to a two-way Conn. After an error, a response has been written.
//
// The Conn's Close waits until the peer has what was sent, for as long as bytes move.
func AcceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options) (gs1.Conn, error) {
	o := option.Copy(opts)
	return acceptWebSocket(w, r, &o, o.limits())
}

func acceptWebSocket(w http.ResponseWriter, r *http.Request, opts *Options, l limits) (gs1.Conn, error) {
	ws, err := wsock.Accept(w, r, opts.OriginPatterns)
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, l, opts.patience()), nil
}
