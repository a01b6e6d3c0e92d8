package gs1http

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
)

const (
	eventStream = "text/event-stream"
	base64Event = "gs1-base64"

	cursorHeader = "Last-Event-ID"
	cursorParam  = "cursor"
	resyncParam  = "resync"

	// closeWait bounds the write of the body's end, where net/http makes it.
	closeWait = 5 * time.Second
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
		if conn, err := acceptSSE(w, r, feedLimits); err == nil && r.Method == http.MethodGet {
			conn.from = from
			_ = feed.ServeConn(r.Context(), conn) // the feed logs what is worth knowing
		}
	})
}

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
	conn, err := acceptSSE(w, r, opts.orZero().limits())
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func acceptSSE(w http.ResponseWriter, r *http.Request, l limits) (*sseWriter, error) {
	c := &sseWriter{request: r.Context(), response: http.NewResponseController(w), out: stall.Writer{Dst: w}, encoder: newEncoder(l.sent)}
	c.buffer = bufio.NewWriter(&c.out)
	c.header = w.Header()
	c.http11 = r.ProtoMajor == 1 && r.ProtoMinor == 1 && r.Method != http.MethodHead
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

type sseWriter struct {
	request  context.Context
	response *http.ResponseController
	header   http.Header
	http11   bool // the response has a body, in HTTP/1.1
	from     gs1.Resume

	closeOnce sync.Once
	mu        sync.Mutex // held while sending, since the response must not be touched after Close
	closed    bool
	out       stall.Writer
	buffer    *bufio.Writer
	encoder   *encoder
}

func (c *sseWriter) Traits() gs1.Traits { return gs1.Traits{CanSend: true, KeepAlive: true} }

func (c *sseWriter) Recv(context.Context) (gs1.Frame, error) {
	return gs1.Frame{}, fmt.Errorf("gs1http: the server's end of SSE only sends: %w", errors.ErrUnsupported)
}

func (c *sseWriter) Send(ctx context.Context, frames ...gs1.Frame) error {
	return c.SendWithCursors(ctx, frames, nil)
}

// Resume and SendWithCursors are how a feed learns and gives cursors where they are not frames.
func (c *sseWriter) Resume() gs1.Resume { return c.from }

func (c *sseWriter) SendWithCursors(ctx context.Context, frames []gs1.Frame, cursorAfter func(i int) string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	if err := cmp.Or(context.Cause(c.request), c.encoder.check(frames)); err != nil {
		return err
	}
	c.out.Ctx = ctx
	return stall.Abortable(ctx, c.abort, func() error {
		for i, f := range frames {
			if err := c.writeData(f); err != nil {
				return err
			}
			if cursorAfter != nil {
				c.write("id: " + cursorAfter(i) + "\n")
			}
			c.write("\n")
		}
		return cmp.Or(c.buffer.Flush(), c.response.Flush())
	})
}

// write leaves an error for the buffer's Flush to report.
func (c *sseWriter) write(s string) { _, _ = c.buffer.WriteString(s) }

func (c *sseWriter) writeData(f gs1.Frame) error {
	if utf8.Valid(f.Payload) && bytes.IndexByte(f.Payload, '\r') < 0 {
		return c.encoder.encode(&dataLines{dst: c.buffer}, f)
	}
	c.write("event: " + base64Event + "\ndata: ")
	text := base64.NewEncoder(base64.StdEncoding, c.buffer)
	err := cmp.Or(c.encoder.encode(text, f), text.Close())
	c.write("\n")
	return err
}

func (c *sseWriter) abort() { _ = c.response.SetWriteDeadline(time.Unix(1, 0)) }

// lastChunk ends a chunked body.
const lastChunk = "0\r\n\r\n"

// Drain implements [graceful.Drainer]. Only the socket shows what the client has,
// so Drain takes it from net/http, and ends the body itself. Where it cannot, as on
// HTTP/2, the frames are as far as a flush takes them.
func (c *sseWriter) Drain(ctx context.Context, traffic *graceful.Traffic, patience time.Duration) error {
	socket := c.hijack()
	if socket == nil {
		return nil
	}
	var reading sync.WaitGroup
	defer reading.Wait()
	defer socket.Close()
	input, endInput := context.WithCancelCause(context.Background())
	reading.Go(func() {
		_, err := io.Copy(io.Discard, socket)
		endInput(cmp.Or(err, io.EOF))
	})

	closing := graceful.Closing{Conn: chunkedBody{socket}, Traffic: traffic, Input: input, Patience: patience}
	return closing.Drain(ctx)
}

// hijack closes c and returns its socket, or returns nil if the body's end is not ours to write.
func (c *sseWriter) hijack() net.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || !c.http11 {
		return nil
	}
	// With one of these, middleware has its own end to write, or the body has no chunks.
	for _, name := range []string{"Content-Encoding", "Content-Length", "Transfer-Encoding", "Trailer"} {
		if c.header.Get(name) != "" {
			return nil
		}
	}
	socket, _, err := c.response.Hijack()
	if err != nil {
		return nil
	}
	c.closed = true
	return socket
}

// A chunkedBody is the socket of a response, whose output ends with the last chunk.
type chunkedBody struct{ socket net.Conn }

func (b chunkedBody) Unwrap() net.Conn { return b.socket }

func (b chunkedBody) CloseWrite() error {
	if _, err := io.WriteString(b.socket, lastChunk); err != nil {
		return err
	}
	if half, ok := graceful.Find[graceful.HalfCloser](b.socket); ok {
		return half.CloseWrite()
	}
	return nil
}

func (c *sseWriter) Close() error {
	c.closeOnce.Do(func() {
		if sending := !c.mu.TryLock(); sending {
			c.abort()
			c.mu.Lock()
		} else if !c.closed {
			_ = c.response.SetWriteDeadline(time.Now().Add(closeWait))
		}
		c.closed = true
		c.mu.Unlock()
	})
	return nil
}

// dataLines starts each line with "data: ". A reader removes one space, so the line's own are kept.
type dataLines struct {
	dst    *bufio.Writer
	inLine bool
}

func (d *dataLines) Write(p []byte) (int, error) {
	for line := range bytes.Lines(p) {
		if !d.inLine {
			_, _ = d.dst.WriteString("data: ") // a failure shows again below
		}
		if _, err := d.dst.Write(line); err != nil {
			return 0, err
		}
		d.inLine = line[len(line)-1] != '\n'
	}
	return len(p), nil
}
