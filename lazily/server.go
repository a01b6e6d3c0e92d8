package lazily

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/internal/accept"
)

// A Server publishes one graph. Each peer gets a Snapshot and then Deltas, of the
// nodes that it may read, and sets the cells that it may write.
// No peer can hold up the Producer, or another peer.
type Server struct {
	producer    Producer
	opts        *Options
	unsubscribe func()

	// closing ends when the Server takes no more peers, and closed when it cuts off those it has.
	closing, closed context.Context
	drain, cut      context.CancelFunc
	serving         sync.WaitGroup
	snapshotTurn    chan struct{} // they are made one at a time, since each holds up the Producer

	mu        sync.Mutex
	conns     int
	peers     map[*Peer]struct{}
	audiences map[NodeSet]*audience
	published uint64
	unserved  int   // the peers that Shutdown could not give everything
	whyNot    error // of the first of those

	snapshots, deltas, encodings, overflows, refusals atomic.Int64
}

// NewServer returns a Server of the producer's graph. Close it to let go of the producer.
// Without Options.Authorize, every peer sees an empty graph and can write nothing.
func NewServer(producer Producer, opts *Options) *Server {
	s := &Server{
		producer: producer, opts: opts.withDefaults(), snapshotTurn: make(chan struct{}, 1),
		peers: map[*Peer]struct{}{}, audiences: map[NodeSet]*audience{},
	}
	s.closed, s.cut = context.WithCancel(context.Background())
	s.closing, s.drain = context.WithCancel(s.closed)
	s.unsubscribe = sync.OnceFunc(producer.Subscribe(s.publish))
	return s
}

// Serve serves each connection of ln. When ctx ends, those are cut off. It returns
// once they are gone, with nil if ctx ended or the Server was closed, and closes ln.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	return accept.Loop(ctx, s.closing, ln, s.opts.Logger, func(conn net.Conn) { _ = s.ServeConn(ctx, conn) })
}

// ServeConn serves one peer until it leaves, which gives nil, and closes conn.
// That carries messages as a [Writer] frames them, and its Close has to end any
// read or write: see [Join]. Other errors are logged as well as returned.
func (s *Server) ServeConn(ctx context.Context, conn io.ReadWriteCloser) (err error) {
	p := &Peer{server: s, link: newLink(ctx, conn, s.opts), wake: make(chan struct{}, 1)}
	p.locate(conn)
	if err = s.admit(); err == nil {
		defer s.release(p)
		defer context.AfterFunc(s.closed, func() { p.link.fail(ErrClosed) })()
		err = p.serve()
	}
	p.link.close()
	if hungUp(err) {
		return nil
	}
	if ctx.Err() == nil && !errors.Is(err, ErrClosed) {
		s.opts.Logger.Warn("lazily: connection closed", "peer", p, "error", err)
	}
	return err
}

func (s *Server) admit() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closing.Err() != nil:
		return ErrClosed
	case s.conns >= s.opts.MaxConns:
		return fmt.Errorf("lazily: the server has its limit of %d peers (Options.MaxConns)", s.conns)
	}
	s.conns++
	s.serving.Add(1)
	return nil
}

func (s *Server) release(p *Peer) {
	defer s.serving.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns--
	delete(s.peers, p)
	s.leave(p)
	p.grants = Grants{}
}

// Peers returns those that are past their handshake, in no order.
func (s *Server) Peers() []*Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.peers))
}

// Reauthorize does a [Peer.Reauthorize] of every peer. Call it after changing
// what Options.Authorize goes by: a peer that is just connecting is not missed.
func (s *Server) Reauthorize() {
	for _, p := range s.Peers() {
		p.Reauthorize()
	}
}

// noteUnserved keeps for Shutdown why a peer may lack what was published.
func (s *Server) noteUnserved(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Err() == nil {
		return
	}
	s.unserved++
	if s.whyNot == nil {
		s.whyNot = cause
	}
}

// Shutdown takes no more peers, waits until those it has have all that was published,
// and closes. If ctx ends first, the rest are cut off and its error is returned.
//
// Shutdown waits for as long as bytes move. It returns an error if it gave up on a
// peer that took nothing for Options.Timeout, or if a connection broke in the
// middle of a transfer. It is no error that a peer leaves by itself.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock() // so that no peer is being admitted
	s.drain()
	s.mu.Unlock()
	stop := context.AfterFunc(ctx, s.cut)
	s.serving.Wait()
	s.unsubscribe()
	if !stop() {
		return context.Cause(ctx)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unserved > 0 {
		return fmt.Errorf("lazily: %d peers may lack the last changes: %w", s.unserved, s.whyNot)
	}
	return nil
}

// Close cuts off every peer, and waits for the callbacks that are running.
// It may be called more than once, and always returns nil.
func (s *Server) Close() error {
	s.cut()
	_ = s.Shutdown(context.Background()) // what the peers lack is what the caller asked for
	return nil
}

// ServerStats are a Server's figures. All but Peers only rise.
type ServerStats struct {
	Peers int
	// Snapshots and Deltas count those that were sent, and Encodings how often one was encoded.
	Snapshots, Deltas, Encodings int64
	// Overflows counts the backlogs that gave way to a Snapshot, and Refusals the ops that were not written.
	Overflows, Refusals int64
}

// Stats returns the Server's figures.
func (s *Server) Stats() ServerStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return ServerStats{len(s.peers), s.snapshots.Load(), s.deltas.Load(), s.encodings.Load(), s.overflows.Load(), s.refusals.Load()}
}
