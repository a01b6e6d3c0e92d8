package gs1http

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
)

// errClosedCleanly is a messageReader's end of the stream, since its io.EOF ends only a message.
var errClosedCleanly = errors.New("gs1http: the WebSocket is closed")

// A messageReader reads one message after another, and returns io.EOF at the end of each.
type messageReader struct {
	ws *websocket.Conn

	// lock is held throughout a read, since one that Recv has left waiting may overlap with discard.
	lock    chan struct{}
	current io.Reader // nil between messages
	err     error     // is permanent
}

func newMessageReader(ws *websocket.Conn) *messageReader {
	return &messageReader{ws: ws, lock: make(chan struct{}, 1)}
}

// Read fills p, unless the message ends first.
func (m *messageReader) Read(p []byte) (int, error) {
	m.lock <- struct{}{}
	defer func() { <-m.lock }()
	if m.err != nil {
		return 0, m.err
	}

	if m.current == nil {
		// A context that ended would close the WebSocket, so none is given.
		_, message, err := m.ws.Reader(context.Background())
		if err != nil {
			return 0, m.failLocked(err)
		}
		m.current = message
	}

	filled := 0
	for filled < len(p) {
		n, err := m.current.Read(p[filled:])
		if err == io.EOF {
			m.current = nil
			return filled + n, io.EOF
		}
		if err != nil {
			return filled, m.failLocked(err) // bytes that come with an error are still masked
		}
		filled += n
	}
	return filled, nil
}

// failLocked translates an error of the WebSocket, and keeps it for every later Read.
func (m *messageReader) failLocked(err error) error {
	switch {
	case m.current == nil && wsock.ClosedCleanly(err):
		m.err = errClosedCleanly
	case errors.Is(err, io.EOF):
		m.err = fmt.Errorf("gs1http: the WebSocket was cut: %w", io.ErrUnexpectedEOF)
	default:
		m.err = err
	}
	return m.err
}

// discard reads to the end, and returns io.EOF if that is the peer's goodbye.
func (m *messageReader) discard() error {
	for {
		_, err := io.Copy(io.Discard, m)
		if err == errClosedCleanly {
			return io.EOF
		}
		if err != nil {
			return err
		}
	}
}
