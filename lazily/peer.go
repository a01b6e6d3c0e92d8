package lazily

import (
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"sync"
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
	agreed handshake // This does not change once the peer is being read.

	commands commandRunner

	// authorizing is held for the whole of a Reauthorize, so that answers take effect in order.
	authorizing sync.Mutex

	// mu guards grants, and is held while the peer changes its audience to match them.
	mu     sync.Mutex
	grants Grants
}

// A Process is as the kernel saw it, when it connected.
type Process struct{ PID, UID, GID int }

func newPeer(s *Server, l *link) *Peer {
	return &Peer{server: s, link: l, sender: newSender(s, l)}
}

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

	grants, err := p.authorize()
	if err != nil {
		p.link.fail(fmt.Errorf("%w: %w", ErrDenied, err))
	}
	p.setGrants(grants)
}

// authorize asks the application what the peer may do, unless the peer has gone.
func (p *Peer) authorize() (Grants, error) {
	ctx := p.link.ctx
	if ctx.Err() != nil {
		return Grants{}, context.Cause(ctx)
	}
	opts := p.server.opts
	if opts.Authorize == nil {
		return Grants{}, nil
	}

	var grants Grants
	err := opts.call("Options.Authorize", func() (err error) {
		grants, err = opts.Authorize(ctx, p)
		return err
	})
	return grants, err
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
