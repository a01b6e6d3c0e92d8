package gs1http

import (
	"cmp"
	"context"
	"io"
	"net"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/graceful"
)

// closeWait bounds the write of the body's end, where net/http makes it.
const closeWait = 5 * time.Second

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

	closing := graceful.Closing{Conn: socket, Traffic: traffic, Input: input, Patience: patience}
	if output, ok := graceful.Find[graceful.HalfCloser](socket); ok {
		closing.Conn = chunkedBody{socket: socket, output: output}
		return closing.Drain(ctx)
	}

	// Without a half-close, the client would keep its connection for another request and
	// never hang up. So the frames are acknowledged first, and the end of the body follows.
	if err := closing.Drain(ctx); err != nil {
		return err
	}
	_ = socket.SetWriteDeadline(time.Now().Add(closeWait))
	_, _ = io.WriteString(socket, lastChunk) // It carries no frame, so nothing is lost with it.
	return nil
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
type chunkedBody struct {
	socket net.Conn
	output graceful.HalfCloser // of socket
}

func (b chunkedBody) Unwrap() net.Conn { return b.socket }

func (b chunkedBody) CloseWrite() error {
	if _, err := io.WriteString(b.socket, lastChunk); err != nil {
		return err
	}
	return b.output.CloseWrite()
}

// Close interrupts a Send that is under way, and leaves the end of the body to net/http.
func (c *sseWriter) Close() error {
	c.closeOnce.Do(func() {
		if idle := c.mu.TryLock(); !idle {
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
