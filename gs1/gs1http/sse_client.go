package gs1http

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strconv"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/stall"
)

func dialSSE(ctx context.Context, u url.URL, from gs1.Resume, opts *Options) (_ gs1.Conn, err error) {
	for _, sid := range from.Resync {
		if u.RawQuery != "" {
			u.RawQuery += "&"
		}
		u.RawQuery += resyncParam + "=" + strconv.FormatUint(sid, 10)
	}
	// The response has to outlive ctx.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			end()
		}
	}()
	req, err := http.NewRequestWithContext(life, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, err
	}
	req.Header, req.Host = opts.header(), opts.Header.Get("Host")
	req.Header.Set("Accept", eventStream)
	req.Header.Set("Cache-Control", "no-cache")
	if from.Cursor != "" {
		req.Header.Set(cursorHeader, from.Cursor)
	}
	var resp *http.Response
	err = stall.Abortable(ctx, end, func() (err error) {
		resp, err = opts.client().Do(req) // ending its context closes the body
		return err
	})
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, &StatusError{resp.StatusCode}
	}
	if kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type")); kind != eventStream {
		return nil, refusal(fmt.Sprintf("the server sends %.60q, and not an event stream", kind))
	}

	l := opts.limits()
	c := &sseReader{in: stall.NewReader(resp.Body), end: end, limits: l, buf: make([]byte, 32<<10)}
	c.frames = gs1.NewReader(&c.text, &gs1.ReaderOptions{MaxPayloadBytes: l.received, MaxHeaderBytes: l.header})
	return c, nil
}

type sseReader struct {
	in     *stall.Reader
	end    context.CancelFunc
	limits limits

	buf, chunk []byte // chunk is the part of buf that is not parsed yet
	events     eventParser
	text       bytes.Reader // of one event
	frames     *gs1.Reader
	cursor     string
	err        error // comes after chunk, and for good
}

func (c *sseReader) Traits() gs1.Traits { return gs1.Traits{CanRecv: true, KeepAlive: true} }

func (c *sseReader) Send(context.Context, ...gs1.Frame) error {
	return fmt.Errorf("gs1http: the client's end of SSE only receives: %w", errors.ErrUnsupported)
}

// Cursor is how a follower gets cursors where they are not frames.
func (c *sseReader) Cursor() string { return c.cursor }

func (c *sseReader) Recv(ctx context.Context) (gs1.Frame, error) {
	c.in.Ctx = ctx
	for {
		e, err := c.nextEvent(ctx)
		if err != nil {
			return gs1.Frame{}, err
		}
		switch e.name {
		case base64Event:
			if e.data, err = base64.StdEncoding.AppendDecode(nil, e.data); err != nil {
				return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event is not base64")
			}
		case "", "message":
		default:
			continue
		}
		c.cursor = e.id
		return c.decode(e.data)
	}
}

func (c *sseReader) nextEvent(ctx context.Context) (event, error) {
	longest := base64.StdEncoding.EncodedLen(c.limits.received+c.limits.header+1) + len("data: ")
	for {
		rest, e, ok := c.events.parse(c.chunk)
		switch c.chunk = rest; {
		case ok:
			return e, nil
		case c.err == io.EOF && c.events.pending() > 0:
			return e, fmt.Errorf("gs1http: the stream ends inside an event: %w", io.ErrUnexpectedEOF)
		case c.err != nil:
			return e, c.err
		case c.events.pending() > longest:
			reason := fmt.Sprintf("the event is too long for a payload of %d bytes (ReaderOptions.MaxPayloadBytes)", c.limits.received)
			return e, c.reject(gs1.ErrPayloadTooLarge, reason)
		}
		n, err := c.in.Read(c.buf)
		if c.chunk = c.buf[:n]; err != nil && err == context.Cause(ctx) {
			return e, err
		}
		c.err = err
	}
}

func (c *sseReader) decode(text []byte) (gs1.Frame, error) {
	c.text.Reset(text)
	end := c.frames.Offset() + int64(len(text))
	f, err := c.frames.Read()
	switch {
	case err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF): // the event is whole, so this is no cut
		return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event holds less than a frame")
	case err != nil && !errors.Is(err, gs1.ErrCRC):
		c.err, c.chunk = err, nil
	case c.frames.Offset() != end:
		return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event holds more than one frame")
	}
	return f, err
}

func (c *sseReader) reject(code gs1.Code, reason string) error {
	c.err, c.chunk = &gs1.FrameError{Code: code, Offset: c.frames.Offset(), Reason: reason}, nil
	return c.err
}

func (c *sseReader) Close() error {
	c.in.Interrupt()
	c.end()
	return nil
}
