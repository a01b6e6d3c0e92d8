package lazily

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"
)

// errGap ends a connection so that the next one brings a Snapshot.
var errGap = errors.New("lazily: a Snapshot is needed (Options.ReconnectOnGap)")

// A session is one connection of a Replica.
type session struct {
	// These do not change once the Replica has the session.
	replica *Replica
	opts    *Options
	link    *link
	agreed  handshake
	ended   chan struct{} // This is closed once no more receipts can come.

	// The Replica's goroutine owns these.
	arena     Arena // This is nil without shared memory.
	synced    bool  // The connection has brought a graph.
	wasDenied bool  // The Dialer was refused, as it would be again.

	// The Replica's lock guards these.
	readiness  readiness
	hasApplied bool // A message of this connection has been applied.

	// These are safe for concurrent use.
	calls        callTable
	wrote        atomic.Bool  // A Write has begun.
	readsHandled atomic.Int64 // This is the link's count of reads, as of the last whole message.
}

func newSession(r *Replica) *session {
	return &session{replica: r, opts: r.opts, ended: make(chan struct{}), readiness: notReady}
}

// run makes a connection and follows the producer over it. It returns why that has ended.
func (s *session) run(dial Dialer) error {
	r := s.replica
	conn, err := s.dial(dial)
	if err != nil {
		return err
	}

	// The link outlives the Replica's context, for as long as the goodbye takes.
	s.link = newLink(context.WithoutCancel(r.ctx), conn, s.opts)
	defer s.link.close()
	s.link.configure()
	s.link.spawn(s.sayGoodbyeOnStop)

	defer s.closeArena()
	if err := s.greet(); err != nil {
		return err
	}
	s.link.watchPeer()

	r.beginSession(s)
	defer r.endSession(s)
	s.readsHandled.Store(s.link.reads.Load())
	s.link.spawn(s.promptProducer)
	if !s.agreed.hasOwnCommands() {
		s.link.spawn(s.resendIgnoredWrites)
	}

	err = s.follow()
	s.link.readEnded(err)
	if r.isStopping() {
		// Returning would close the link, and cut the goodbye short.
		<-s.link.ctx.Done()
	}
	return err
}

// dial gives the Dialer Options.Timeout to make a connection.
func (s *session) dial(dial Dialer) (io.ReadWriteCloser, error) {
	tooSlow := fmt.Errorf("%w: no connection in %v (Options.Timeout)", ErrSilent, s.opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(s.replica.ctx, s.opts.Timeout, tooSlow)
	defer cancel()
	conn, err := dial(ctx)
	s.wasDenied = errors.Is(err, ErrDenied)
	return conn, err
}

// sayGoodbyeOnStop ends the link when the Replica is stopped, once the producer has its writes.
// It returns early if the link ends first.
func (s *session) sayGoodbyeOnStop() error {
	r := s.replica
	select {
	case <-r.ctx.Done():
	case <-s.link.ctx.Done():
		return nil
	}

	cause := context.Cause(r.ctx)
	if s.wrote.Load() {
		r.closeErr = s.opts.call(connectionCode, func() error {
			return s.link.drain(cause, s.opts.Timeout)
		})
	} else {
		s.link.hangUp(cause)
	}
	return nil
}

// greet does the handshake, and keeps an arena only if the producer will use it.
func (s *session) greet() error {
	ours := s.opts.handshake()
	ours.features = append(ours.features, commandFeatures...)
	s.arena = s.createArena(ours.peer)
	if s.arena != nil {
		ours.features = append(ours.features, featureSharedBlob)
	}

	agreed, err := s.link.exchangeHandshakes(ours)
	if !agreed.sharesBlobs() {
		s.closeArena()
	}
	if agreed.hasCommands() {
		s.link.intercept = s.intercept
	}
	s.agreed = agreed
	return err
}

// createArena returns the shared memory for this connection, or nil if values have to go inline.
func (s *session) createArena(id PeerID) Arena {
	if s.opts.SharedMemory == nil {
		return nil
	}
	var arena Arena
	err := s.opts.call("SharedMemory.Create", func() (err error) {
		arena, err = s.opts.SharedMemory.Create(id)
		return err
	})
	if err != nil {
		s.opts.Logger.Info("lazily: no shared memory, so values go inline", "error", err)
		return nil
	}
	return arena
}

func (s *session) closeArena() {
	if s.arena == nil {
		return
	}
	_ = s.opts.call("Arena.Close", s.arena.Close)
	s.arena = nil
}

// An arrival is a message as it came from the producer.
type arrival struct {
	message Message
	blobs   int  // This counts the values that came by shared memory.
	lost    bool // The message has an op that is not supported, or a blob that is gone.
}

// follow handles the producer's messages until the connection ends, and returns why it did.
func (s *session) follow() error {
	// The Deltas ahead of a Snapshot may take long to arrive, so only the time between messages counts.
	idleInStep := s.link.idle
	for {
		// Only this goroutine changes the Receiver, so it reads that without the lock.
		needsSnapshot := s.replica.receiver.Waiting()
		if needsSnapshot && s.link.idle-idleInStep > s.opts.Timeout {
			return fmt.Errorf("%w: it has sent no Snapshot in %v (Options.Timeout)", ErrSilent, s.opts.Timeout)
		}

		var next arrival
		if err := s.receive(&next, needsSnapshot); err != nil {
			return err
		}
		if !needsSnapshot {
			idleInStep = s.link.idle
		}
		if err := s.handle(&next); err != nil {
			return err
		}
		s.readsHandled.Store(s.link.reads.Load())
	}
}

// receive reads the next message into a, with its blobs. If due is true, silence is a fault.
func (s *session) receive(a *arrival, due bool) error {
	var err error
	a.message, err = s.link.recv(due, math.MaxInt)
	if errors.Is(err, ErrUnsupportedOp) {
		a.lost = true
		return nil
	}
	if err != nil || s.arena == nil {
		return err
	}

	err = s.opts.call("Arena.Get", func() (err error) {
		a.blobs, err = getBlobs(a.message, s.arena)
		return err
	})
	if err != nil {
		s.opts.Logger.Info("lazily: a blob was lost, so a Snapshot is needed", "error", err)
		a.lost = true
	}
	return nil
}

// handle applies one message, tells the application, and sends the Receiver's reply.
func (s *session) handle(a *arrival) error {
	if s.replica.isStopping() {
		return nil // A Replica that was stopped reads on only so that its goodbye can finish.
	}
	if a.message.ResyncRequest != nil || a.message.OutboxAck != nil {
		s.followProducer(a.message)
		return nil
	}

	step := s.replica.apply(s, a)
	if step.Applied && s.opts.OnMessage != nil {
		if err := s.replica.callOnMessage(a.message); err != nil {
			return err
		}
	}

	if step.Reply != nil {
		// After any other fault, what the producer has already sent is still worth reading.
		if err := s.reply(s.link.ctx, *step.Reply); err == errGap {
			return err
		}
	}
	return nil
}

// reply sends an acknowledgement or a request for a Snapshot. With Options.ReconnectOnGap,
// it returns errGap in place of sending a request.
func (s *session) reply(ctx context.Context, m Message) error {
	if m.ResyncRequest != nil && s.opts.ReconnectOnGap {
		return errGap
	}
	return s.link.send(ctx, m)
}

// followProducer takes what a ResyncRequest or an OutboxAck says about the Replica's writes.
func (s *session) followProducer(m Message) {
	outbox := &s.replica.outbox
	if m.ResyncRequest != nil {
		outbox.producerIsAt(m.ResyncRequest.FromEpoch, true)
		return
	}
	if isHeartbeat := m.OutboxAck.ThroughEpoch == 0; !isHeartbeat {
		outbox.producerIsAt(m.OutboxAck.ThroughEpoch, false)
	}
}
