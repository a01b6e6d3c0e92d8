package gs1

import (
	"context"
	"errors"
)

// A loss is a set of things that a SID's receivers lack because a call failed.
type loss uint8

const (
	lostState loss = 1 << iota // the last whole state that the application gave
	lostPart                   // the last change of a part of the state
	lostError                  // the last error event
)

// noteOutcome records whether a call has left the receivers without something, or has made up for that.
func (s *Stream) noteOutcome(what loss, err error) {
	if errors.Is(err, ErrFinal) {
		return
	}
	s.to.withSender(func(sids *sender) {
		lost := sids.unsent[s.sid]
		switch {
		case err != nil:
			lost |= what
		case what == lostState:
			lost &^= lostState | lostPart
		default:
			lost &^= what
		}

		hasRoom := sids.open[s.sid] != nil || len(sids.unsent) < s.opts.MaxSIDs
		if lost == 0 {
			delete(sids.unsent, s.sid)
		} else if hasRoom {
			sids.unsent[s.sid] = lost
		}
	})
}

// End sends the final frame and frees the SID's state. That frame is the state
// as a doc, so a receiver that fell out of step still ends right, even with no
// way to ask. A SID without state ends with the event End{}.
//
// If the last Set failed, or the last change of the state or the last [ErrorEvent] did,
// End first sends an ErrorEvent with the code [ErrIncomplete], so that the SID does not
// end as if all were well.
//
// End works with a context that has ended, as that of a deferred call often has.
// It then waits for no longer than [Options.Timeout].
func (s *Stream) End(ctx context.Context) error {
	ctx, release := s.outlast(ctx)
	defer release()

	if err := s.reportLoss(ctx); err != nil {
		return err
	}
	return s.publish(ctx, func(current *state) (Frame, *state, error) {
		f, ok := s.opts.docFrame(current)
		if !ok {
			f = Frame{Kind: KindUI, Payload: []byte("End{}")}
		}
		f.Final = true
		return f, current, nil
	})
}

// outlast returns ctx or, if that has ended, a context with its values and a little more time.
func (s *Stream) outlast(ctx context.Context) (_ context.Context, release func()) {
	if ctx.Err() == nil {
		return ctx, func() {}
	}
	return context.WithTimeoutCause(context.WithoutCancel(ctx), s.opts.patience(), context.Cause(ctx))
}

// reportLoss tells the receivers what they lack, if anything. The cause stays
// here, since the application has had it and may not want it known.
func (s *Stream) reportLoss(ctx context.Context) error {
	var lost loss
	s.to.withSender(func(sids *sender) { lost = sids.unsent[s.sid] })
	if lost == 0 {
		return nil
	}

	event := ErrorEvent{Code: ErrIncomplete, Msg: "the last state could not be sent"}
	if lost&lostError != 0 {
		event.Msg = "an error could not be sent"
	}
	f, _ := eventFrame(event) // valid text always converts
	err := s.publish(ctx, func(current *state) (Frame, *state, error) {
		return f, current, nil
	})
	if err == nil {
		s.noteOutcome(lost, nil)
	}
	return err
}
