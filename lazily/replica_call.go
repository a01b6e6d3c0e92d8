package lazily

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
)

var (
	errNoCommandPlane = fmt.Errorf(
		"lazily: the producer's handshake does not offer this kind of command: %w", errors.ErrUnsupported)
	errConnectionEnded = errors.New("the connection ended before the answer came")
)

// Edit sets cells as one batch, or sets none, and waits for the answer. Once it has returned nil,
// the Replica shows the change or a later one. It is otherwise like [Replica.Call].
//
// It is rejected with [ErrNotFound] for a node that does not exist or that this peer may neither read
// nor write, and otherwise with [ErrDenied], [ErrNotCell], [ErrWrongType], [ErrConflict] or the
// words of the application's own check.
func (r *Replica) Edit(ctx context.Context, edits ...Edit) error {
	// An ID may stand for another node by the time the edit arrives, and a key does not.
	edits = slices.Clone(edits)
	for i := range edits {
		e := &edits[i]
		if n, visible := r.Node(e.ID); visible && e.Key == "" {
			e.Key = n.Key
		}
	}

	payload, err := encodeEdits(edits)
	if err != nil {
		return err
	}
	return r.call(ctx, newSubmit(Command{Namespace: ownNamespace, Name: editCommand, Payload: payload}))
}

// Call has the producer's application run a command, and waits for the answer. By then the Replica
// shows what the command has changed. Inside Options.OnMessage it fails at once.
//
// The command runs at most once. If the connection breaks, Call asks again on the next one. If the
// producer cannot tell whether it has run the command, or ctx or the Replica ends after it was sent,
// the error matches [ErrOutcomeUnknown]. A no matches [ErrRejected]. With a producer that does not
// offer commands, the error matches [errors.ErrUnsupported].
func (r *Replica) Call(ctx context.Context, c Command) error {
	if err := c.check(); err != nil {
		return err
	}
	return r.call(ctx, newSubmit(c))
}

// newSubmit returns the submit of a command, with an ID that cannot be guessed.
func newSubmit(c Command) *submit {
	id := rand.Text()
	return &submit{
		id:             id,
		causationID:    id,
		source:         ownNamespace,
		namespace:      c.Namespace,
		name:           c.Name,
		idempotencyKey: id,
		dedupe:         dedupeByID,
		payloadType:    c.Name,
		payloadHash:    hashPayload(c.Payload),
		payload:        Payload(c.Payload),
	}
}

// call sends a submit on one connection after another, until it is answered.
func (r *Replica) call(ctx context.Context, command *submit) error {
	if err := r.checkCanWait(); err != nil {
		return err
	}

	for {
		s, c, err := r.sendSubmit(ctx, command)
		if err != nil && command.isRepeat() {
			return unknownOutcome(err)
		}
		if err != nil {
			return err
		}

		err = s.awaitReceipt(ctx, c)
		if err == nil {
			return r.conclude(ctx, c)
		}
		if err != errConnectionEnded || !s.agreed.hasOwnCommands() {
			return unknownOutcome(err)
		}
		if !command.isRepeat() {
			command.target = repeatPrefix + command.target
		}
	}
}

// sendSubmit sends a submit in its turn among the writes. After an error, none of it was sent this time.
func (r *Replica) sendSubmit(ctx context.Context, command *submit) (*session, *call, error) {
	if err := r.writeMu.Lock(ctx); err != nil {
		return nil, nil, err
	}
	defer r.writeMu.Unlock()

	s, err := r.awaitSession(ctx, false)
	if err != nil {
		return nil, nil, err
	}
	needsOwn := command.namespace == ownNamespace || command.isRepeat()
	if !s.agreed.hasCommands() || (needsOwn && !s.agreed.hasOwnCommands()) {
		return nil, nil, errNoCommandPlane
	}

	// A repeat keeps the ticket of the first try.
	if !command.isRepeat() {
		command.target = s.target()
	}
	c, err := s.submit(ctx, command)
	return s, c, err
}

// conclude returns the result of a call that has its receipt, once the Replica has what came before that.
func (r *Replica) conclude(ctx context.Context, c *call) error {
	if c.behind {
		_ = r.await(ctx, &r.becameLive, r.liveLocked) // The answer stands, even if this wait fails.
	}
	return c.final.err()
}

// target returns the target of a new submit. For a producer of ours, that is a ticket.
func (s *session) target() string {
	if s.agreed.hasOwnCommands() {
		return s.calls.latestTicket()
	}
	return s.opts.Session
}

// submit sends a submit, and returns the call that waits for its receipt. After an error, none of it was sent.
func (s *session) submit(ctx context.Context, command *submit) (*call, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	frame := commandFrame{submit: command}.encode(s.opts.Codec)
	c := s.calls.add(command)

	err := s.link.sendFrame(ctx, frame)
	if errors.Is(err, ErrFrameTooLarge) {
		s.calls.abandon(c)
		return nil, err
	}
	if err != nil && ctx.Err() == nil {
		s.link.fail(err) // The call goes on with the next connection.
	}
	return c, nil
}

// awaitReceipt waits until a call is done. It returns errConnectionEnded if the session ends first.
func (s *session) awaitReceipt(ctx context.Context, c *call) error {
	defer s.calls.abandon(c)

	var err error
	select {
	case <-c.done:
		return nil
	case <-s.ended:
		err = errConnectionEnded
	case <-ctx.Done():
		err = context.Cause(ctx)
	}

	select {
	case <-c.done:
		return nil
	default:
		return err
	}
}

// sync returns once the Replica has all that the producer had published when it had handled the earlier
// writes. It does nothing with a producer that cannot say when that is.
func (s *session) sync(ctx context.Context) error {
	if !s.agreed.hasOwnCommands() {
		return nil
	}
	c, err := s.submit(ctx, newSubmit(Command{Namespace: ownNamespace, Name: syncCommand}))
	if errors.Is(err, ErrFrameTooLarge) {
		return nil
	}
	if err != nil {
		return err
	}
	return s.awaitReceipt(ctx, c)
}

// intercept handles the frames of the command plane.
func (s *session) intercept(frame []byte) (handled bool, err error) {
	if !isCommandFrame(s.opts.Codec, frame) {
		return false, nil
	}
	f, err := decodeCommandFrame(s.opts.Codec, frame)
	if err != nil {
		return true, err
	}
	// A Replica that was stopped has applied nothing since, so a receipt would promise too much.
	if s.replica.isStopping() {
		return true, nil
	}
	return true, s.calls.settle(f.receipts, s.replica.receiver.Waiting())
}
