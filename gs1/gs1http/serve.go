package gs1http

import (
	"context"
	"errors"
	"net/http"

	"github.com/triwire/triwire/gs1"
)

// retryAfterSeconds is how long a client of a full or closed feed is asked to wait.
const retryAfterSeconds = "1"

// A source is the feed, or the view of it, that a request is served from.
type source interface {
	ServeConn(ctx context.Context, conn gs1.Conn) error
}

// sourceFor returns what a request may see. If that is nothing, it has answered the request.
func (o *Options) sourceFor(w http.ResponseWriter, r *http.Request, feed *gs1.Feed) (_ source, ok bool) {
	if o.View == nil {
		return feed, true
	}
	view, err := o.View(r)
	if err == nil && view != nil {
		return view, true
	}

	status := http.StatusForbidden
	if chosen, ok := errors.AsType[*StatusError](err); ok && chosen.StatusCode >= http.StatusBadRequest {
		status = chosen.StatusCode
	}
	http.Error(w, http.StatusText(status), status)
	return nil, false
}

// serveStream serves a request, which accept turns into a connection if the feed has room for it.
func serveStream(w http.ResponseWriter, r *http.Request, src source, accept func() (gs1.Conn, error)) {
	request := &connRequest{accept: accept}
	err := src.ServeConn(r.Context(), request) // the feed logs what is worth knowing
	if !request.answered {
		refuseForNow(w, err)
	}
}

// refuseForNow answers a request that a full or closed feed has turned away with err.
func refuseForNow(w http.ResponseWriter, err error) {
	reason := "the feed is closed"
	if errors.Is(err, gs1.ErrLimit) {
		reason = "the feed has too many clients"
	}
	w.Header().Set("Retry-After", retryAfterSeconds)
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, reason, http.StatusServiceUnavailable)
}

// A connRequest stands for a connection until a feed accepts it, so that one which is
// turned away can still be given a status. It carries nothing itself.
type connRequest struct {
	accept   func() (gs1.Conn, error)
	answered bool
}

// Accept answers the request. After an error, that was with a refusal.
func (c *connRequest) Accept() (gs1.Conn, error) {
	c.answered = true
	return c.accept()
}

func (c *connRequest) Traits() gs1.Traits { return gs1.Traits{} }

func (c *connRequest) Send(context.Context, ...gs1.Frame) error { return errors.ErrUnsupported }

func (c *connRequest) Recv(context.Context) (gs1.Frame, error) {
	return gs1.Frame{}, errors.ErrUnsupported
}

func (c *connRequest) Close() error { return nil }
