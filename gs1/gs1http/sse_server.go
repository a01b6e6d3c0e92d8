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

// SSE returns a handler that serves the feed as Server-Sent Events.
//
// A client resumes with the header Last-Event-ID or, where it cannot set one,
// the query parameter cursor. Each parameter resync=SID asks for that SID's doc.
//
// The feed's options govern the stream, and no field of [Options] applies.
// Middleware that wraps the ResponseWriter has to offer Unwrap, or deadlines cannot be set.
func SSE(feed *gs1.Feed, _ *Options) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "an event stream is read with GET", http.StatusMethodNotAllowed)
			return
		}
		from, err := resumeOf(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}

		conn, err := acceptSSE(w, r, feedLimits)
		if err != nil || r.Method == http.MethodHead {
			return // the response is complete
		}
		conn.from = from
		_ = feed.ServeConn(r.Context(), conn) // the feed logs what is worth knowing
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
// Close it before the handler returns. After an error, a response has been written.
//
// Middleware that wraps w has to offer Unwrap, as for [http.ResponseController].
func AcceptSSE(w http.ResponseWriter, r *http.Request, opts *Options) (gs1.Conn, error) {
	o := option.Copy(opts)
	conn, err := acceptSSE(w, r, o.limits())
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// acceptSSE sends the header of an event stream.
func acceptSSE(w http.ResponseWriter, r *http.Request, l limits) (*sseWriter, error) {
	c := newSSEWriter(w, r, l)

	// The server's deadlines are for whole requests. Each write here is bounded by its context.
	_ = c.response.SetWriteDeadline(time.Time{})
	_ = c.response.SetReadDeadline(time.Time{})

	w.Header().Set("Content-Type", eventStream)
	w.Header().Set("Cache-Control", "no-cache, no-transform")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx holds events back until its buffer is full
	if err := c.response.Flush(); err != nil {
		http.Error(w, "the server cannot stream: its ResponseWriter has neither Flush nor Unwrap", http.StatusInternalServerError)
		return nil, fmt.Errorf("gs1http: cannot flush the response: %w", err)
	}
	return c, nil
}
