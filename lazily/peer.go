package lazily

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/graceful"
)

// A Peer is one connection of a [Server]. Its fields must not be changed.
type Peer struct {
	// ID is what the peer calls itself, and proves nothing. Authorize by the other
	// fields, or by what the context says of the request.
	ID PeerID
	// Addr is nil if the transport has none.
	Addr net.Addr
	// Certificate is the client's, if TLS has verified one.
	Certificate *x509.Certificate
	// Process is at the other end of a Unix socket. It is nil except on Linux.
	Process *Process

	server *Server
	link   *link
	sender *sender

	// authorizing is held for the whole of a Reauthorize, so that answers take effect in order.
	authorizing sync.Mutex

	// mu guards grants, and is held while the peer changes its audience to match them.
	mu     sync.Mutex
	grants Grants
}

// A Process is as the kernel saw it, when it connected.
type Process struct{ PID, UID, GID int }

// LogValue implements [slog.LogValuer].
func (p *Peer) LogValue() slog.Value {
	return slog.GroupValue(slog.Uint64("id", uint64(p.ID)), slog.Any("addr", p.Addr))
}

// Grants returns what the peer may do now, which is nothing once it has gone.
func (p *Peer) Grants() Grants {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.grants
}

// Reauthorize asks Options.Authorize again. If that refuses, the peer is cut off,
// and if what it may read has changed, it gets a new Snapshot.
//
// Once Reauthorize has returned, no later value and no later write goes by the old grants.
func (p *Peer) Reauthorize() {
	p.authorizing.Lock()
	defer p.authorizing.Unlock()
	s := p.server
	var grants Grants
	err := context.Cause(p.link.ctx)
	if err == nil && s.opts.Authorize != nil {
		err = s.opts.guard("Options.Authorize", func() (err error) {
			grants, err = s.opts.Authorize(p.link.ctx, p)
			return err
		})
	}
	if err != nil {
		p.link.fail(fmt.Errorf("%w: %w", ErrDenied, err))
	}
	p.setGrants(grants)
}

// setGrants puts grants into effect. A peer whose link has ended is left with none.
func (p *Peer) setGrants(grants Grants) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.link.ctx.Err() != nil {
		p.grants = Grants{}
		p.server.dispatcher.leave(&p.sender.backlog)
		return
	}
	p.grants = grants
	p.server.dispatcher.join(&p.sender.backlog, grants.Read)
}

func (p *Peer) locate(conn io.ReadWriteCloser) {
	if socket, ok := conn.(interface{ RemoteAddr() net.Addr }); ok {
		p.Addr = socket.RemoteAddr()
	}
	if socket, ok := conn.(*net.UnixConn); ok {
		p.Process = processOf(socket)
	}
}

// greet does the handshakes, of TLS and of the protocol.
func (p *Peer) greet() (agreed handshake, err error) {
	l := p.link
	if secure, ok := l.conn.(*tls.Conn); ok {
		l.readWatchdog.Start()
		if err := secure.HandshakeContext(l.ctx); err != nil {
			return agreed, l.explain(err)
		}
		l.readWatchdog.Stop()
	}
	if secure, ok := l.conn.(interface{ ConnectionState() tls.ConnectionState }); ok {
		if chains := secure.ConnectionState().VerifiedChains; len(chains) > 0 {
			p.Certificate = chains[0][0]
		}
	}
	ours := l.opts.handshake()
	if l.opts.SharedMemory != nil {
		ours.features = []string{featureSharedBlob}
	}
	if agreed, err = l.shake(ours); err == nil {
		p.ID = agreed.peer
	}
	return agreed, err
}

func (p *Peer) serve() error {
	s, l := p.server, p.link
	stop := context.AfterFunc(s.closing, func() { l.fail(ErrClosed) }) // nothing is owed before the handshake
	agreed, err := p.greet()
	if stop(); err != nil {
		return err
	}
	s.mu.Lock()
	s.peers[p] = struct{}{}
	s.mu.Unlock()
	if p.Reauthorize(); l.ctx.Err() != nil {
		return context.Cause(l.ctx)
	}

	var shared Arena
	if agreed.sharesBlobs() {
		if arena, err := s.opts.SharedMemory.Open(p.ID); err != nil {
			s.opts.Logger.Info("lazily: no shared memory, so values go inline", "peer", p, "error", err)
		} else {
			defer arena.Close()
			shared = arena
		}
	}

	// Each side lets the other finish: a peer that has stopped writing is still sent
	// what it is due, and the writes of one that has stopped reading still count.
	var others sync.WaitGroup
	defer others.Wait()
	finishing, finish := context.WithCancel(s.closing)
	defer finish()
	sent := make(chan error, 1)
	l.watch(&others)
	others.Go(func() {
		err := p.sender.run(finishing, shared)
		sent <- p.sayGoodbye(err)
	})
	err = p.receive()
	l.readEnded(err)
	finish()
	sendErr := <-sent
	if readingWasFine := hungUp(err) || err == ErrClosed; readingWasFine && sendErr != ErrClosed {
		return sendErr
	}
	return err
}

// sayGoodbye ends the link of a sender that has returned sendErr, once the peer has
// what was written. It returns sendErr, or why a peer that was sent everything may lack some.
func (p *Peer) sayGoodbye(sendErr error) error {
	err := p.link.drain(sendErr, p.link.opts.Timeout)
	if err == nil || errors.Is(err, graceful.ErrLeft) {
		return sendErr
	}
	p.server.noteUnserved(err)
	if sendErr == ErrClosed && p.server.closed.Err() == nil {
		return err
	}
	return sendErr
}
