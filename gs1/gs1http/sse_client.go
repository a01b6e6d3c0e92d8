package gs1http

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/stall"
)

// readBufferBytes is how much of a response is read at a time.
const readBufferBytes = 32 << 10

// An sseReader is the client's end of an event stream, as a [gs1.Conn] that only receives.
type sseReader struct {
	endpoint    *sseEndpoint
	body        *stall.Reader
	endResponse context.CancelFunc
	limits      limits

	buf      []byte
	unparsed []byte // the part of buf that events has yet to see
	err      error  // comes after unparsed, and is permanent
	events   eventParser

	eventData bytes.Reader // the source of frames, set anew for each event
	frames    *gs1.Reader
	cursor    string
}

// newSSEReader returns the reader of a stream that goes on from the event lastID.
func newSSEReader(endpoint *sseEndpoint, body io.Reader, endResponse context.CancelFunc, lastID string) *sseReader {
	l := endpoint.opts.limits()
	c := &sseReader{
		endpoint:    endpoint,
		body:        stall.NewReader(body),
		endResponse: endResponse,
		limits:      l,
		buf:         make([]byte, readBufferBytes),
		events:      eventParser{idBuffer: lastID, lastID: lastID},
	}
	c.frames = gs1.NewReader(&c.eventData, &gs1.ReaderOptions{MaxPayloadBytes: l.received, MaxHeaderBytes: l.header})
	return c
}

func (c *sseReader) Traits() gs1.Traits { return gs1.Traits{CanRecv: true, KeepAlive: true} }

func (c *sseReader) Send(context.Context, ...gs1.Frame) error {
	return fmt.Errorf("gs1http: the client's end of SSE only receives: %w", errors.ErrUnsupported)
}

// Post sends a frame in a request of its own, and returns nil once the application has
// taken it. It is how a Follower sends. It is safe for concurrent use, and outlasts Close.
func (c *sseReader) Post(ctx context.Context, f gs1.Frame) error {
	return c.endpoint.post(ctx, f)
}

// Cursor returns the id of the last event. It is how a Follower gets cursors where they are not frames.
func (c *sseReader) Cursor() string { return c.cursor }

func (c *sseReader) Recv(ctx context.Context) (gs1.Frame, error) {
	c.body.Ctx = ctx
	for {
		e, err := c.nextEvent(ctx)
		if err != nil {
			return gs1.Frame{}, err
		}
		isFrame := e.name == "" || e.name == "message" || e.name == base64Event
		isEmpty := len(e.data) == len("\n") // as some servers send to keep a stream open
		if !isFrame || isEmpty {
			continue
		}

		if e.name == base64Event {
			e.data, err = base64.StdEncoding.AppendDecode(nil, e.data)
			if err != nil {
				return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event is not base64")
			}
		}
		c.cursor = e.id
		return c.decode(e.data)
	}
}

// nextEvent reads until an event is whole. If ctx ends first, nothing is lost.
func (c *sseReader) nextEvent(ctx context.Context) (event, error) {
	longestFrame := c.limits.header + c.limits.received + len("\n")
	longestEvent := len(dataPrefix) + base64.StdEncoding.EncodedLen(longestFrame)
	for {
		rest, e, ok := c.events.parse(c.unparsed)
		c.unparsed = rest
		switch {
		case ok:
			return e, nil
		case c.err == io.EOF && c.events.pending() > 0:
			return event{}, fmt.Errorf("gs1http: the stream ends inside an event: %w", io.ErrUnexpectedEOF)
		case c.err != nil:
			return event{}, c.err
		case c.events.pending() > longestEvent:
			return event{}, c.rejectTooLong()
		}

		n, err := c.body.Read(c.buf)
		c.unparsed = c.buf[:n]
		if interrupted := err != nil && err == context.Cause(ctx); interrupted {
			return event{}, err
		}
		c.err = err
	}
}

// decode parses an event's data, which has to be exactly one frame.
func (c *sseReader) decode(data []byte) (gs1.Frame, error) {
	c.eventData.Reset(data)
	end := c.frames.Offset() + int64(len(data))
	f, err := c.frames.Read()
	switch {
	case err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF): // the event is whole, so this is no cut
		return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event holds less than a frame")
	case err != nil && !errors.Is(err, gs1.ErrCRC):
		return f, c.fail(err)
	case c.frames.Offset() != end:
		return gs1.Frame{}, c.reject(gs1.ErrInvalid, "the event holds more than one frame")
	}
	return f, err
}

// reject ends the stream with a fault of the current event.
func (c *sseReader) reject(code gs1.Code, reason string) error {
	return c.fail(&gs1.FrameError{Code: code, Offset: c.frames.Offset(), Reason: reason})
}

func (c *sseReader) rejectTooLong() error {
	const limit option.Name = "ReaderOptions.MaxPayloadBytes"
	reason := fmt.Sprintf("the event is too long for a payload of %d bytes (%s)", c.limits.received, limit)
	fault := c.reject(gs1.ErrPayloadTooLarge, reason)
	return c.fail(&limitError{fault: fault, limit: limit})
}

// A limitError is a fault that also carries the option which its text names.
type limitError struct {
	fault error
	limit option.Name
}

func (e *limitError) Error() string { return e.fault.Error() }

func (e *limitError) Unwrap() []error { return []error{e.fault, e.limit} }

// fail makes err the result of every later Recv, and returns it.
func (c *sseReader) fail(err error) error {
	c.err = err
	c.unparsed = nil
	return err
}

func (c *sseReader) Close() error {
	c.body.Interrupt()
	c.endResponse()
	return nil
}
