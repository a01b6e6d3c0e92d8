package lazily

import (
	"context"
	"errors"
	"net"

	"github.com/triwire/triwire/internal/graceful"
)

// serve takes a connection from its handshake to its end, closes it, and returns why it ended.
func (p *Peer) serve() error {
	defer p.link.close()
	p.link.isServer = true
	p.link.configure()
	agreed, err := p.greet()
	if err != nil {
		return err
	}

	// The peer is listed before it is authorized, so that a Server.Reauthorize cannot miss it.
	p.server.addPeer(p)
	p.Reauthorize()
	if p.link.ctx.Err() != nil {
		return context.Cause(p.link.ctx)
	}

	p.commands.channel = p.server.ledger.open(p.Grants().Identity)
	defer p.server.ledger.close(p.commands.channel)
	p.commands.greet(agreed)

	var arena Arena
	if agreed.sharesBlobs() {
		arena = p.openArena()
	}
	if arena != nil {
		defer func() { _ = p.server.opts.call("Arena.Close", arena.Close) }()
	}
	return p.exchangeMessages(arena)
}

// locate notes where the connection comes from.
func (p *Peer) locate() {
	if conn, ok := graceful.Find[remoteAddresser](p.link.conn); ok {
		p.Addr = conn.RemoteAddr()
	}
	if socket, ok := graceful.Find[*net.UnixConn](p.link.conn); ok {
		p.Process = processOf(socket)
	}
}

// greet does the handshakes of TLS and of the protocol, and notes who the peer is.
func (p *Peer) greet() (handshake, error) {
	l := p.link

	// Nothing is owed to a peer before its handshake, so a Shutdown does not wait for one.
	stop := context.AfterFunc(p.server.closing, func() { l.fail(ErrClosed) })
	defer stop()

	if err := p.greetTLS(); err != nil {
		return handshake{}, err
	}

	ours := l.opts.handshake()
	ours.features = append(ours.features, commandFeatures...)
	if l.opts.SharedMemory != nil {
		ours.features = append(ours.features, featureSharedBlob)
	}
	agreed, err := l.exchangeHandshakes(ours)
	if err != nil {
		return handshake{}, err
	}
	p.ID = agreed.peer
	p.agreed = agreed
	return agreed, nil
}

// greetTLS completes the handshake of TLS, if the connection has one, and notes the peer's certificate.
func (p *Peer) greetTLS() error {
	l := p.link
	if secure, ok := graceful.Find[tlsHandshaker](l.conn); ok {
		l.readWatchdog.Start()
		err := secure.HandshakeContext(l.ctx)
		l.readWatchdog.Stop()
		if err != nil {
			return l.explain(err)
		}
	}

	if secure, ok := graceful.Find[tlsStateReporter](l.conn); ok {
		if chains := secure.ConnectionState().VerifiedChains; len(chains) > 0 {
			p.Certificate = chains[0][0]
		}
	}
	return nil
}

// openArena returns the peer's shared memory, or nil if its values have to go inline.
func (p *Peer) openArena() Arena {
	opts := p.server.opts
	var arena Arena
	err := opts.call("SharedMemory.Open", func() (err error) {
		arena, err = opts.SharedMemory.Open(p.ID)
		return err
	})
	if err != nil {
		opts.Logger.Info("lazily: no shared memory, so values go inline", "peer", p, "error", err)
		return nil
	}
	return arena
}

// exchangeMessages sends on a new goroutine and receives on this one, until both have ended.
//
// Each direction lets the other finish: a peer that has stopped writing is still sent
// what it is due, and the writes of one that has stopped reading still count.
func (p *Peer) exchangeMessages(arena Arena) error {
	l := p.link
	defer l.close() // The sender has to be gone before its arena is closed.

	// The last round of sending has the answers of all the commands that were taken.
	finishing, startLastRound := context.WithCancel(context.Background())
	defer startLastRound()
	finish := func() {
		p.commands.stop()
		startLastRound()
	}
	stop := context.AfterFunc(p.server.closing, finish)
	defer stop()

	l.watchPeer()
	sent := l.spawn(func() error {
		err := p.sender.run(finishing, arena)
		return p.sayGoodbye(err)
	})

	readErr := p.receive()
	l.readEnded(readErr)
	finish()
	sendErr := <-sent

	readingWasFine := hungUp(readErr) || readErr == ErrClosed
	if readingWasFine && sendErr != ErrClosed {
		return sendErr
	}
	return readErr
}

// sayGoodbye ends the link of a sender that has returned sendErr, once the peer has
// what was written. It returns sendErr, or why a peer that was sent everything may lack some.
func (p *Peer) sayGoodbye(sendErr error) error {
	err := p.link.drain(sendErr, p.link.opts.Timeout)
	if err == nil || errors.Is(err, graceful.ErrLeft) {
		return sendErr
	}
	p.server.noteUnserved(err)

	wasCutOff := p.server.closed.Err() != nil
	if sendErr == ErrClosed && !wasCutOff {
		return err
	}
	return sendErr
}
