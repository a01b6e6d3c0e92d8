package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/udp"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

var errServerClosed = errors.New("pipestream: server closed")

// A Server accepts connections and processes their entities. Its fields must
// not change once it is serving.
type Server struct {
	// Handler processes the entities that clients send.
	Handler Handler
	// TLSConfig is required, and needs a certificate. Set ClientAuth and
	// ClientCAs to admit known clients only.
	TLSConfig *tls.Config
	// Options apply to each connection.
	Options *Options
	// MaxConns bounds the open connections; more are refused. The default is 1,024.
	MaxConns int
	// Authorize, if set, decides whether a client is served. With an error it is
	// not, and is told the error's text with [CodeUnauthorized]. To decide for each
	// entity, wrap the Handler and look at [Entity.Peer].
	Authorize func(ctx context.Context, peer *Peer) error
	// OnConnect, if set, runs in a goroutine of its own for each connection,
	// which it may use to send to the client. ctx ends with the connection.
	OnConnect func(ctx context.Context, conn *Conn)

	once             sync.Once
	opts             Options
	draining, closed context.Context
	drain, close     context.CancelCauseFunc
	serving          sync.WaitGroup
	admitted         atomic.Int64 // connections, those in the QUIC handshake too

	mu          sync.Mutex
	conns       map[*Conn]struct{}
	past        Stats
	unconfirmed *ShutdownError
}

func (s *Server) init() {
	s.once.Do(func() {
		s.closed, s.close = context.WithCancelCause(context.Background())
		s.draining, s.drain = context.WithCancelCause(s.closed)
		s.conns = make(map[*Conn]struct{})
		if s.opts = s.Options.withDefaults(); s.Handler != nil {
			s.opts.Handler = s.Handler
		}
	})
}

// ListenAndServe listens on a UDP address and calls [Server.Serve].
func (s *Server) ListenAndServe(ctx context.Context, addr string) error {
	socket, err := new(net.ListenConfig).ListenPacket(ctx, "udp", addr)
	if err != nil {
		return err
	}
	return s.Serve(ctx, socket)
}

// Serve accepts connections on socket, which it closes when it returns. The end
// of ctx closes the server, as [Server.Close] does. After that or a Shutdown,
// Serve returns nil once its connections have ended.
func (s *Server) Serve(ctx context.Context, socket net.PacketConn) error {
	defer socket.Close()
	if c := s.TLSConfig; c == nil || len(c.Certificates) == 0 && c.GetCertificate == nil && c.GetConfigForClient == nil {
		return errors.New("pipestream: Server.TLSConfig is required, with a certificate")
	}
	if !s.enter() {
		return nil
	}
	defer s.serving.Done()
	unwatch := context.AfterFunc(ctx, func() { s.close(context.Cause(ctx)) })
	defer unwatch()

	transport := s.transport(socket)
	defer transport.Close()
	listener, err := transport.Listen(secure(s.TLSConfig), s.opts.quicConfig())
	if err != nil {
		return err
	}
	stop := context.AfterFunc(s.draining, func() { _ = listener.Close() })
	defer stop()

	var conns sync.WaitGroup
	defer conns.Wait()
	for {
		qc, err := listener.Accept(context.Background())
		switch {
		case err == nil:
			conns.Go(func() { s.serveConn(qc, s.opts) })
		case s.draining.Err() != nil:
			return nil
		default:
			return err
		}
	}
}

// enter counts a call of Serve, unless the server is shutting down.
func (s *Server) enter() bool {
	s.init()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Err() != nil {
		return false
	}
	s.serving.Add(1)
	return true
}

func (s *Server) transport(socket net.PacketConn) *quic.Transport {
	limit := int64(s.MaxConns)
	option.Default(&limit, 1024)
	return &quic.Transport{
		Conn: udp.Offload(socket, 8),
		// Under load a client has to prove its address before it takes a place.
		VerifySourceAddress: func(net.Addr) bool { return s.admitted.Load() > limit/2 },
		ConnContext: func(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
			if s.admitted.Add(1) > limit {
				s.admitted.Add(-1)
				return nil, errors.New("too many connections (Server.MaxConns)")
			}
			context.AfterFunc(ctx, func() { s.admitted.Add(-1) })
			return ctx, nil
		},
	}
}

func (s *Server) serveConn(qc *quic.Conn, opts Options) {
	conn, err := handshake(s.draining, qc, opts, role{authorize: s.Authorize})
	if err != nil {
		opts.Logger.Warn("pipestream: handshake failed", "peer", qc.RemoteAddr().String(), "error", handshakeError(s.draining, err))
		return
	}
	s.mu.Lock()
	s.conns[conn] = struct{}{}
	s.mu.Unlock()

	go conn.run(func() {})
	if s.OnConnect != nil {
		go guard(conn.log, func() { s.OnConnect(conn.ctx, conn) }, conn.fail)
	}
	select {
	case <-conn.done:
	case <-s.draining.Done():
		err = conn.Shutdown(s.closed)
	}

	stats := conn.Stats()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, conn)
	stats.Conns, stats.Handlers = 0, 0
	s.past = s.past.plus(stats)
	if cut, ok := errors.AsType[*ShutdownError](err); ok {
		if s.unconfirmed == nil {
			s.unconfirmed = &ShutdownError{Err: cut.Err}
		}
		s.unconfirmed.Unconfirmed = append(s.unconfirmed.Unconfirmed, cut.Unconfirmed...)
	}
}

// Shutdown stops accepting connections, and does a [Conn.Shutdown] of each.
// If anything is cut off, the error is a [*ShutdownError] that names it.
func (s *Server) Shutdown(ctx context.Context) error {
	s.init()
	stop := context.AfterFunc(ctx, func() { s.close(context.Cause(ctx)) })
	defer stop()
	s.wait()
	if s.unconfirmed == nil {
		return nil
	}
	return s.unconfirmed
}

// Close stops the server, and does a [Conn.Close] of each connection.
// It may be called more than once, and always returns nil.
func (s *Server) Close() error {
	s.init()
	s.close(errServerClosed)
	s.wait()
	return nil
}

func (s *Server) wait() {
	s.mu.Lock()
	s.drain(wire.Errorf(wire.Draining, "the server is shutting down"))
	s.mu.Unlock()
	s.serving.Wait()
}

// Stats returns the sums over the server's connections, past ones included.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	sum := s.past
	for conn := range s.conns {
		sum = sum.plus(conn.Stats())
	}
	return sum
}
