package wsock

import (
	"crypto/rand"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// The parts of a control frame's header, from RFC 6455, section 5.2.
const (
	opClose = 0x8
	opPing  = 0x9
	opPong  = 0xA
	finBit  = 0x80
	maskBit = 0x80
	maskLen = 4
)

// A wire is the byte stream under a WebSocket. It counts what passes, and can
// write a control frame of its own: package websocket allows one five seconds,
// and then closes the connection, however well a slow link is doing.
type wire struct {
	stream      io.ReadWriteCloser
	masked      bool // as a client's frames have to be
	beforeClose func()

	received  atomic.Int64
	written   atomic.Int64
	closed    chan struct{}
	closeOnce sync.Once

	// writeLock is a channel since it is held across the network, and a wait for
	// a mutex would stop the clock of an application's synctest.
	writeLock chan struct{}
	closeSent atomic.Bool // set with writeLock held
}

func (w *wire) Read(p []byte) (int, error) {
	n, err := w.stream.Read(p)
	w.received.Add(int64(n))
	return n, err
}

// Write discards what follows our close frame. That can only be a ping, a pong
// or a second close frame, and an error would end the reading too.
func (w *wire) Write(p []byte) (int, error) {
	w.writeLock <- struct{}{}
	defer func() { <-w.writeLock }()
	if w.closeSent.Load() {
		return len(p), nil
	}
	n, err := w.stream.Write(p)
	w.written.Add(int64(n))
	return n, err
}

func (w *wire) Close() error {
	w.closeOnce.Do(func() {
		w.beforeClose()
		close(w.closed)
	})
	return w.stream.Close()
}

// writeControl writes a control frame, whose payload has at most 125 bytes.
// No message may be half written.
func (w *wire) writeControl(opcode byte, payload []byte) error {
	frame := []byte{finBit | opcode, byte(len(payload))}
	var key [maskLen]byte
	if w.masked {
		rand.Read(key[:])
		frame[1] |= maskBit
		frame = append(frame, key[:]...)
	}
	for i, b := range payload {
		frame = append(frame, b^key[i%maskLen])
	}

	w.writeLock <- struct{}{}
	defer func() { <-w.writeLock }()
	if w.closeSent.Load() {
		return net.ErrClosed
	}
	w.closeSent.Store(opcode == opClose)
	n, err := w.stream.Write(frame)
	w.written.Add(int64(n))
	return err
}

// A wiredConn is a hijacked socket whose bytes pass through a wire.
type wiredConn struct {
	net.Conn
	wire *wire
}

func (c wiredConn) Read(p []byte) (int, error)  { return c.wire.Read(p) }
func (c wiredConn) Write(p []byte) (int, error) { return c.wire.Write(p) }
func (c wiredConn) Close() error                { return c.wire.Close() }

// A wiredTransport passes the bytes of an upgraded connection through a wire.
type wiredTransport struct {
	next http.RoundTripper
	wire *wire
}

func (t wiredTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.next.RoundTrip(req)
	if err != nil || resp.StatusCode != http.StatusSwitchingProtocols {
		return resp, err
	}
	if stream, ok := resp.Body.(io.ReadWriteCloser); ok {
		t.wire.stream = stream
		resp.Body = t.wire
	}
	return resp, nil
}
