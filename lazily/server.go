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
	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/option"
)

// A Server publishes one graph. Each peer gets a Snapshot and then Deltas, of the
// nodes that it may read, and sets the cells that it may write.
// No peer can hold up the Producer, or another peer.
type Server struct {
	// These never change.
	producer    Producer
	opts        *Options
	encoder     *encoder
	dispatcher  *dispatcher
	snapshotter *snapshotter
	ledger      *ledger
	unsubscribe func()

	// closing ends when the Server takes no more peers, and closed when it cuts off those it has.
	closing, closed      context.Context
	startClosing, cutOff context.CancelFunc
	serving              sync.WaitGroup // This counts the connections that were admitted.

	sent     sentCounts
	refusals atomic.Int64

	// mu guards the fields below. It is taken when a peer comes or goes, and never for a message.
	mu            sync.Mutex
	conns         int                // This counts the connections, including those in their handshake.
	peers         map[*Peer]struct{} // These are past their handshake.
	unserved      int                // This counts the peers that Shutdown could not give everything.
	unservedCause error              // This is the error of the first of those.
}

// NewServer returns a Server of the producer's graph. Close it to let go of the producer.
// Without Options.Authorize, every peer sees an empty graph and can write nothing.
func NewServer(producer Producer, opts *Options) *Server {
	opts = opts.withDefaults()
	s := &Server{
		producer: producer,
		opts:     opts,
		encoder:  &encoder{codec: opts.Codec},
		ledger:   newLedger(opts.MaxOutcomes),
		peers:    make(map[*Peer]struct{}),
	}
	s.dispatcher = newDispatcher(s.encoder, opts.BacklogBytes)
	s.snapshotter = &snapshotter{
		producer:   producer,
		opts:       opts,
		encoder:    s.encoder,
		dispatcher: s.dispatcher,
		mu:         fifo.NewMutex(),
	}
	s.closed, s.cutOff = context.WithCancel(context.Background())
	s.closing, s.startClosing = context.WithCancel(s.closed)

	unsubscribe := producer.Subscribe(s.dispatcher.publish)
	s.unsubscribe = sync.OnceFunc(unsubscribe)
	return s
}

// Serve serves each connection of ln. When ctx ends, those are cut off. It returns
// once they are gone, with nil if ctx ended or the Server was closed, and closes ln.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	return accept.Loop(ctx, s.closing, ln, s.opts.Logger, func(conn net.Conn) {
		_ = s.ServeConn(ctx, conn) // ServeConn logs what is worth knowing.
	})
}

// ServeConn serves one peer until it leaves, which gives nil, and closes conn.
// Other errors are logged as well as returned.
//
// conn carries messages as a [Writer] frames them, and its Close has to end any
// read or write: see [Join]. A wrapper around a connection should have a method Unwrap that
// returns the net.Conn or io.ReadWriteCloser under it, or a method NetConn as TLS has.
// That keeps the connection's address, certificate, limits, pings and graceful close in use.
// Every byte still passes through the wrapper.
func (s *Server) ServeConn(ctx context.Context, conn io.ReadWriteCloser) error {
	p := newPeer(s, newLink(ctx, conn, s.opts))
	p.commands = commandRunner{peer: p, served: ctx}
	err := s.opts.call(connectionCode, func() error {
		p.locate() // Even a peer that is turned away is logged with its address.
		return s.admit()
	})
	if err != nil {
		p.link.fail(err) // A transport may tell the peer why.
		p.link.close()
		return s.reportEnd(ctx, p, err)
	}
	defer s.release(p)

	stop := context.AfterFunc(s.closed, func() { p.link.fail(ErrClosed) })
	defer stop()
	err = s.opts.call(connectionCode, p.serve)
	return s.reportEnd(ctx, p, err)
}

// reportEnd logs why a connection has ended, unless that was in good order or was asked for.
// It returns the result of ServeConn.
func (s *Server) reportEnd(ctx context.Context, p *Peer, err error) error {
	if hungUp(err) {
		return nil
	}
	wasAskedFor := ctx.Err() != nil || errors.Is(err, ErrClosed)
	if !wasAskedFor {
		s.opts.Logger.Warn("lazily: connection closed", "peer", p, "error", err)
	}
	return err
}

// admit counts a new connection, or returns why the Server cannot take it.
func (s *Server) admit() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Err() != nil {
		return ErrClosed
	}
	if s.conns >= s.opts.MaxConns {
		return fmt.Errorf("lazily: the server has its limit of %d peers (%w)", s.conns, option.Name("Options.MaxConns"))
	}
	s.conns++
	s.serving.Add(1)
	return nil
}

// addPeer lists a peer that is past its handshake.
func (s *Server) addPeer(p *Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peers[p] = struct{}{}
}

// release undoes admit and addPeer, for a peer whose link has ended.
func (s *Server) release(p *Peer) {
	defer s.serving.Done()
	p.setGrants(Grants{})

	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns--
	delete(s.peers, p)
}

// Peers returns the peers that are past their handshake, in no order.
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
		return // Shutdown answers only for the peers that it waits for.
	}
	s.unserved++
	if s.unservedCause == nil {
		s.unservedCause = cause
	}
}

// Shutdown takes no more peers, waits until those it has have all that was published,
// and closes. If ctx ends first, the rest are cut off and its error is returned.
//
// Shutdown waits for as long as bytes move. It returns an error if it gave up on a
// peer that took nothing for Options.Timeout, or if a connection broke in the
// middle of a transfer. It is no error that a peer leaves by itself.
func (s *Server) Shutdown(ctx context.Context) error {
	// The lock keeps a peer from being admitted once the wait below has begun.
	s.mu.Lock()
	s.startClosing()
	s.mu.Unlock()

	stop := context.AfterFunc(ctx, s.cutOff)
	s.serving.Wait()
	s.dispatcher.writers.Wait()
	s.unsubscribe()
	s.snapshotter.dropWhole()
	if inTime := stop(); !inTime {
		return context.Cause(ctx)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unserved > 0 {
		return fmt.Errorf("lazily: %d peers may lack the last changes: %w", s.unserved, s.unservedCause)
	}
	return nil
}

// Close cuts off every peer, and waits for the callbacks that are running.
// It may be called more than once, and always returns nil.
func (s *Server) Close() error {
	s.cutOff()
	_ = s.Shutdown(context.Background()) // The caller has asked for the peers to go without the rest.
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
	return ServerStats{
		Peers:     len(s.peers),
		Snapshots: s.sent.snapshots.Load(),
		Deltas:    s.sent.deltas.Load(),
		Encodings: s.encoder.encodings.Load(),
		Overflows: s.dispatcher.overflows.Load(),
		Refusals:  s.refusals.Load(),
	}
}
