package lazily

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/framing"
)

// shake exchanges handshakes, unless the options say not to, and returns what was agreed.
func (l *link) shake(ours handshake) (handshake, error) {
	if l.opts.NoHandshake {
		return handshake{}, nil
	}
	timeout := time.AfterFunc(l.opts.Timeout, func() {
		l.fail(fmt.Errorf("%w: it has sent no handshake in %v (Options.Timeout)", ErrSilent, l.opts.Timeout))
	})
	defer timeout.Stop()

	// Both ends write first, and a pipe may have no buffer, so the read cannot wait for the write.
	frame := setPrefix(ours.appendJSON(make([]byte, framing.PrefixLen)))
	written := make(chan error, 1)
	go func() {
		written <- l.write(l.ctx, frame)
	}()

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
	frame, err := l.frame(true)
	if err != nil {
		return handshake{}, err
	}
	return ours.agreeWith(frame)
}

// refuse ends the link once our handshake has arrived, since the peer learns the reason
// from that handshake. written gives the result of writing it.
func (l *link) refuse(written <-chan error, cause error) {
	timeout := time.AfterFunc(linger, func() { l.fail(cause) })
	defer timeout.Stop()
	if err := <-written; err != nil {
		return
	}

	var closing sync.WaitGroup
	defer closing.Wait()
	closing.Go(func() { l.hangUp(cause) })

	// Input that is left unread would reset the connection.
	_, _ = io.Copy(io.Discard, l.conn)
	l.fail(cause)
}
