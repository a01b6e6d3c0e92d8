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

	ours = ours.offeringParts(l.opts.MaxMessageBytes)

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
	l.setAgreedLimits(agreed)
	return agreed, nil
}

// setAgreedLimits puts the sizes that a handshake has settled on into effect.
func (l *link) setAgreedLimits(agreed handshake) {
	frames := agreedLimit(int(agreed.maxFrame))
	if own := l.opts.frameLimit(); own.bytes == frames.bytes && own.option != frames.option {
		frames = messageLimit(frames.bytes) // It is Options.MaxMessageBytes that keeps the frames so small.
	}
	l.setLimit(frames)
	if agreed.maxMessage == 0 || l.sendLimit.bytes < minPartBytes {
		return
	}

	toReplica := frames
	if agreed.maxMessage > agreed.maxFrame {
		toReplica = messageLimit(int(agreed.maxMessage))
	}

	// A Server has many peers, and need not trust them. So it takes no more
	// in parts than it would take in one frame of its own size.
	serverMaxFrame := agreed.peerMaxFrame
	if l.isServer {
		serverMaxFrame = uint64(l.opts.MaxFrameBytes)
	}
	toServer := toReplica
	if serverMaxFrame < uint64(toReplica.bytes) {
		toServer = optionLimit(int(serverMaxFrame), "Options.MaxFrameBytes")
		toServer.source += ", at the server"
	}

	if l.isServer {
		l.useParts(toServer, toReplica)
	} else {
		l.useParts(toReplica, toServer)
	}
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
