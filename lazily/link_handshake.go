package lazily

import (
	"fmt"
	"io"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
)

// exchangeHandshakes returns what the two ends agree on. With Options.NoHandshake it does nothing.
func (l *link) exchangeHandshakes(ours handshake) (handshake, error) {
	if l.opts.NoHandshake {
		return handshake{}, nil
	}
	timeout := time.AfterFunc(l.opts.Timeout, func() {
		l.fail(fmt.Errorf("%w: it has sent no handshake in %v (Options.Timeout)", ErrSilent, l.opts.Timeout))
	})
	defer timeout.Stop()

	// Both ends write first, and a pipe may have no buffer, so the read cannot wait for the write.
	frame := ours.appendJSON(make([]byte, framing.PrefixLen))
	setPrefix(frame)
	written := l.spawn(func() error { return l.write(l.ctx, frame) })

	agreed, err := l.readHandshake(ours)
	if err != nil {
		l.refuse(written, err)
		return agreed, err
	}

	// What a peer sent before it hung up still counts.
	if err := <-written; err != nil && !hungUp(err) {
		return agreed, err
	}
	l.setLimit(agreedLimit(int(agreed.maxFrame)))
	return agreed, nil
}

// readHandshake reads the peer's handshake, and returns what it has in common with ours.
func (l *link) readHandshake(ours handshake) (handshake, error) {
	l.setLimit(handshakeLimit())
	frame, err := l.readFrame(true)
	if err != nil {
		return handshake{}, err
	}
	return ours.agreeWith(frame)
}

// refuse ends the link once our handshake has arrived, since the peer learns the reason
// from that handshake. written gives the result of writing it.
func (l *link) refuse(written <-chan error, cause error) {
	timeout := time.AfterFunc(graceful.Linger, func() { l.fail(cause) })
	defer timeout.Stop()
	if err := <-written; err != nil {
		return
	}

	l.spawn(func() error {
		l.hangUp(cause)
		return nil
	})

	// Input that is left unread would reset the connection.
	_, _ = io.Copy(io.Discard, l.conn)
	l.fail(cause)
}
