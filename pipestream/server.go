package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/slot"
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
	// MaxHandlers, if set, is how many calls of the Handler run at once over all
	// connections. The next place goes to the waiting connection that has the fewest.
	// Each part that a stage runs in parallel counts as a call, and so does a batch.
	//
	// So that a slow peer holds no place, payloads are spooled before the Handler starts,
	// as by [Options.VerifyFirst], and results until it returns. A Handler gives up its
	// place while it waits for what it has sent on its own [Entity.Conn].
	MaxHandlers int
	// Authorize, if set, decides whether a client is served. With an error it is
	// not, and is told the error's text with [CodeUnauthorized]. To decide for each
	// entity, wrap the Handler and look at [Entity.Peer].
	Authorize func(ctx context.Context, peer *Peer) error
	// OnConnect, if set, runs in a goroutine of its own for each connection,
	// which it may use to send to the client. ctx ends with the connection.
	OnConnect func(ctx context.Context, conn *Conn)

	// The first use of the Server sets these.
	once     sync.Once
	opts     Options
	draining context.Context // ends on Shutdown or Close
	closed   context.Context // ends on Close, or when a Shutdown's context does
	drain    context.CancelCauseFunc
	close    context.CancelCauseFunc

	serving  sync.WaitGroup // counts the calls of Serve
	admitted atomic.Int64   // counts connections, those in the QUIC handshake too

	mu          sync.Mutex // guards the fields below, and is taken before a connection's mutex
	conns       map[*Conn]struct{}
	past        Stats // of connections that have ended
	unconfirmed *ShutdownError
}

func (s *Server) init() {
	s.once.Do(func() {
		s.closed, s.close = context.WithCancelCause(context.Background())
		s.draining, s.drain = context.WithCancelCause(s.closed)
		s.conns = make(map[*Conn]struct{})
		s.opts = s.connOptions()
	})
}

// connOptions returns the options of each connection.
func (s *Server) connOptions() Options {
	opts := option.Copy(s.Options)
	if s.Handler != nil {
		opts.Handler = s.Handler
	}
	if s.MaxHandlers > 0 {
		opts.serverSlots = min(s.MaxHandlers, math.MaxInt/2)
		opts.serverLimit = slot.NewLimit(opts.serverSlots)
		// For each entity that is in the Handler, another may be arriving or leaving.
		option.Default(&opts.MaxHandlers, 2*opts.serverSlots)
	}

	handlersAreSet := opts.MaxHandlers > 0
	opts = opts.withDefaults()
	if handlersAreSet {
		opts.warnOfIdleHandlers()
	}
	return opts
}

// ListenAndServe listens on a UDP address and calls [Server.Serve].
func (s *Server) ListenAndServe(ctx context.Context, addr string) error {
	socket, err := listenUDP(ctx, addr)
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
	if !hasCertificate(s.TLSConfig) {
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
		if err != nil {
			if s.draining.Err() != nil {
				return nil
			}
			return err
		}
		conns.Go(func() { s.serveConn(qc) })
	}
}

func hasCertificate(conf *tls.Config) bool {
	if conf == nil {
		return false
	}
	return len(conf.Certificates) > 0 || conf.GetCertificate != nil || conf.GetConfigForClient != nil
}

// enter counts a call of Serve. It reports false if the server is shutting down.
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

// transport returns a QUIC transport on socket that keeps to MaxConns.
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

// serveConn takes a connection from its handshake to its end.
func (s *Server) serveConn(qc *quic.Conn) {
	conn, err := handshake(s.draining, qc, s.opts, role{authorize: s.Authorize})
	if err != nil {
		s.opts.Logger.Warn("pipestream: handshake failed", "peer", qc.RemoteAddr().String(), "error", handshakeError(s.draining, err))
		return
	}
	s.mu.Lock()
	s.conns[conn] = struct{}{}
	s.mu.Unlock()

	go conn.run(nil)
	if s.OnConnect != nil {
		go s.callOnConnect(conn)
	}
	var shutdownErr error
	select {
	case <-conn.done:
	case <-s.draining.Done():
		shutdownErr = conn.Shutdown(s.closed)
	}
	s.remove(conn, shutdownErr)
}

// callOnConnect closes the connection if OnConnect panics.
func (s *Server) callOnConnect(conn *Conn) {
	e := conn.engine
	guarded(e.log, "Server.OnConnect", func() {
		s.OnConnect(e.ctx, conn)
	}, func(crash *guard.PanicError) {
		e.fail(panicFault(crash))
	})
}

// remove drops a connection that has ended, and keeps its figures and what its shutdown cut off.
func (s *Server) remove(conn *Conn, shutdownErr error) {
	stats := conn.Stats().ended()

	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, conn)
	s.past = s.past.plus(stats)

	cut, ok := errors.AsType[*ShutdownError](shutdownErr)
	if !ok {
		return
	}
	if s.unconfirmed == nil {
		s.unconfirmed = &ShutdownError{Err: cut.Err}
	}
	s.unconfirmed.Unconfirmed = append(s.unconfirmed.Unconfirmed, cut.Unconfirmed...)
}

// Shutdown stops accepting connections, and does a [Conn.Shutdown] of each.
// If anything is cut off, the error is a [*ShutdownError] that names it.
func (s *Server) Shutdown(ctx context.Context) error {
	s.init()
	stop := context.AfterFunc(ctx, func() { s.close(context.Cause(ctx)) })
	defer stop()
	s.drainAndWait()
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
	s.drainAndWait()
	return nil
}

// drainAndWait starts the shutdown of every connection, and waits for each call of Serve to end.
func (s *Server) drainAndWait() {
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
