package gs1http

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/option"
)

const (
	eventStream = "text/event-stream"
	base64Event = "gs1-base64"
	dataPrefix  = "data: "

	cursorHeader   = "Last-Event-ID"
	caughtUpHeader = "GS1-Caught-Up"

	cursorParam   = "cursor"
	resyncParam   = "resync"
	caughtUpParam = "caughtup"
)

// SSE returns a handler that serves the feed as Server-Sent Events, or to each
// client the part of it that [Options.View] gives. The feed's options govern the stream.
//
// A client resumes with the header Last-Event-ID or, where it cannot set one,
// the query parameter cursor. Each parameter resync=SID asks for that SID's doc.
// While the feed is full or closed, the answer is 503.
//
// A POST of the type application/gs1 has frames for [gs1.Options.OnFrame].
//
// Middleware that wraps the ResponseWriter has to offer Unwrap, or deadlines cannot be set.
func SSE(feed *gs1.Feed, opts *Options) http.Handler {
	o := option.Copy(opts)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		src, ok := o.sourceFor(w, r, feed)
		if !ok {
			return
		}
		switch r.Method {
		case http.MethodGet, http.MethodHead:
			serveSSE(w, r, src)
		case http.MethodPost:
			servePost(w, r, src)
		default:
			refuseMethod(w, "an event stream is read with GET")
		}
	})
}

func refuseMethod(w http.ResponseWriter, reason string) {
	w.Header().Set("Allow", "GET, HEAD")
	http.Error(w, reason, http.StatusMethodNotAllowed)
}

func serveSSE(w http.ResponseWriter, r *http.Request, src source) {
	from, err := resumeOf(r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if r.Method == http.MethodHead {
		_, _ = acceptSSE(w, r, from, feedLimits) // the response is complete either way
		return
	}
	serveStream(w, r, src, func() (gs1.Conn, error) {
		return acceptSSE(w, r, from, feedLimits)
	})
}

// resumeOf returns where a request asks to go on from.
func resumeOf(r *http.Request) (gs1.Resume, error) {
	query := r.URL.Query()
	// A browser keeps the URL when it reconnects, so the header is the newer.
	from := gs1.Resume{Cursor: cmp.Or(r.Header.Get(cursorHeader), query.Get(cursorParam))}
	for _, text := range query[resyncParam] {
		sid, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return from, errors.New(resyncParam + " has to be a SID, in decimal")
		}
		from.Resync = append(from.Resync, sid)
	}
	return from, nil
}

// AcceptSSE answers the request with an event stream, as a Conn that only sends.
// A feed that is served on it resumes the client as [SSE] does.
// Close it before the handler returns. After an error, a response has been written.
//
// Middleware that wraps w has to offer Unwrap, as for [http.ResponseController].
func AcceptSSE(w http.ResponseWriter, r *http.Request, opts *Options) (gs1.Conn, error) {
	o := option.Copy(opts)
	from, _ := resumeOf(r) // the query is the caller's, and may have a resync parameter of its own
	return acceptSSE(w, r, from, o.limits())
}

// acceptSSE sends the header of an event stream.
func acceptSSE(w http.ResponseWriter, r *http.Request, from gs1.Resume, l limits) (gs1.Conn, error) {
	if !canFlush(w) {
		http.Error(w, "the server cannot stream: its ResponseWriter has neither Flush nor Unwrap", http.StatusInternalServerError)
		return nil, fmt.Errorf("gs1http: cannot flush the response: %w", http.ErrNotSupported)
	}
	c := newSSEWriter(w, r, l)
	c.from = from
	c.wantsCaughtUp = r.Header.Get(caughtUpHeader) != "" || r.URL.Query().Has(caughtUpParam)

	// The server's deadlines are for whole requests. Each write here is bounded by its context.
	_ = c.response.SetWriteDeadline(time.Time{})
	_ = c.response.SetReadDeadline(time.Time{})

	w.Header().Set("Content-Type", eventStream)
	w.Header().Set("Cache-Control", "no-cache, no-store, no-transform")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx holds events back until its buffer is full

	// Middleware may act in WriteHeader, as compression does, and a bare flush would go past that.
	w.WriteHeader(http.StatusOK)
	if err := c.response.Flush(); err != nil {
		return nil, fmt.Errorf("gs1http: cannot flush the response: %w", err)
	}
	return c, nil
}

// canFlush reports whether [http.ResponseController] would find a way to flush w.
func canFlush(w http.ResponseWriter) bool {
	for {
		switch inner := w.(type) {
		case http.Flusher, interface{ FlushError() error }:
			return true
		case interface{ Unwrap() http.ResponseWriter }:
			w = inner.Unwrap()
		default:
			return false
		}
	}
}
