package gs1http

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/stall"
)

// An sseWriter is the server's end of an event stream, as a [gs1.Conn] that only sends.
type sseWriter struct {
	request       context.Context
	response      *http.ResponseController
	header        http.Header
	http11        bool // the response has a body, in HTTP/1.1
	from          gs1.Resume
	wantsCaughtUp bool
	closeOnce     sync.Once

	// mu is held throughout a send, since the response must not be touched after Close.
	mu      sync.Mutex
	closed  bool
	out     stall.Writer
	buffer  *bufio.Writer // in front of out
	encoder *encoder
}

func newSSEWriter(w http.ResponseWriter, r *http.Request, l limits) *sseWriter {
	c := &sseWriter{
		request:  r.Context(),
		response: http.NewResponseController(w),
		header:   w.Header(),
		http11:   r.ProtoMajor == 1 && r.ProtoMinor == 1 && r.Method != http.MethodHead,
		out:      stall.Writer{Dst: w},
		encoder:  newEncoder(l.sent),
	}
	c.buffer = bufio.NewWriter(&c.out)
	return c
}

func (c *sseWriter) Traits() gs1.Traits { return gs1.Traits{CanSend: true, KeepAlive: true} }

func (c *sseWriter) Recv(context.Context) (gs1.Frame, error) {
	return gs1.Frame{}, fmt.Errorf("gs1http: the server's end of SSE only sends: %w", errors.ErrUnsupported)
}

func (c *sseWriter) Send(ctx context.Context, frames ...gs1.Frame) error {
	return c.SendWithCursors(ctx, frames, nil)
}

// Resume returns what the request asked for. It is how a feed learns a cursor that is not a frame.
func (c *sseWriter) Resume() gs1.Resume { return c.from }

// WantsCaughtUp reports whether the request asked for a CaughtUp event.
func (c *sseWriter) WantsCaughtUp() bool { return c.wantsCaughtUp }

// SendWithCursors is Send that gives the event of frame i the id cursorAfter(i), unless that is nil.
func (c *sseWriter) SendWithCursors(ctx context.Context, frames []gs1.Frame, cursorAfter func(i int) string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	if err := context.Cause(c.request); err != nil {
		return err
	}
	if err := c.encoder.check(frames); err != nil {
		return err
	}

	c.out.Ctx = ctx
	return stall.Abortable(ctx, c.abort, func() error {
		return c.writeEventsLocked(frames, cursorAfter)
	})
}

func (c *sseWriter) writeEventsLocked(frames []gs1.Frame, cursorAfter func(i int) string) error {
	for i, f := range frames {
		if err := c.writeDataLocked(f); err != nil {
			return err
		}
		if cursorAfter != nil {
			c.writeLocked("id: " + cursorAfter(i) + "\n")
		}
		c.writeLocked("\n")
	}

	if err := c.buffer.Flush(); err != nil {
		return err
	}
	return c.response.Flush()
}

// writeLocked leaves an error for the buffer's Flush to report.
func (c *sseWriter) writeLocked(s string) {
	_, _ = c.buffer.WriteString(s)
}

// writeDataLocked writes a frame as an event's data, in base64 if SSE would change its bytes.
func (c *sseWriter) writeDataLocked(f gs1.Frame) error {
	survivesAsText := utf8.Valid(f.Payload) && bytes.IndexByte(f.Payload, '\r') < 0
	if survivesAsText {
		return c.encoder.encode(&dataLines{dst: c.buffer}, f)
	}

	c.writeLocked("event: " + base64Event + "\n" + dataPrefix)
	text := base64.NewEncoder(base64.StdEncoding, c.buffer)
	err := c.encoder.encode(text, f)
	closeErr := text.Close()
	c.writeLocked("\n")
	return cmp.Or(err, closeErr)
}

// abort interrupts a write, with a deadline in the past.
func (c *sseWriter) abort() {
	_ = c.response.SetWriteDeadline(time.Unix(1, 0))
}

// dataLines starts each line with "data: ". A reader removes one space, so the line's own are kept.
type dataLines struct {
	dst    *bufio.Writer
	inLine bool // the current line has its prefix
}

func (d *dataLines) Write(p []byte) (int, error) {
	for line := range bytes.Lines(p) {
		if !d.inLine {
			_, _ = d.dst.WriteString(dataPrefix) // a failure shows again below
		}
		if _, err := d.dst.Write(line); err != nil {
			return 0, err
		}
		d.inLine = line[len(line)-1] != '\n'
	}
	return len(p), nil
}
