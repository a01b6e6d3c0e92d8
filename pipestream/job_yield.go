package pipestream

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A pausedAttempt is a yielded entity, as its processor keeps it. Being kept with
// the entity is what binds the token to this connection and this ID.
type pausedAttempt struct {
	secret [16]byte
	state  []byte
	// resumed is sent one value when the token comes back: whether its checksum was that of the state.
	resumed chan bool
}

func newPausedAttempt(state []byte) *pausedAttempt {
	p := &pausedAttempt{state: state, resumed: make(chan bool, 1)}
	rand.Read(p.secret[:])
	return p
}

var errWrongState = wire.Errorf(wire.Integrity, "the token's state checksum is not that of the state, so the work starts over")

// yield pauses the job, and returns nil when the Handler is to be called again.
func (j *job) yield(jobCtx context.Context, y *Yield) error {
	if fault := checkResumable(j.engine.limits, y); fault != nil {
		return fault
	}
	if fault := j.preparePause(y.At); fault != nil {
		return fault
	}

	at := y.At
	at.State = bytes.Clone(at.State)
	paused := newPausedAttempt(at.State)
	status, err := paused.status(y.Reason, at)
	if err != nil {
		return err
	}
	j.engine.update(func() {
		j.in.yield = paused
		j.conn.scheduler.attempts.Yields++
		j.pauseLocked(status, nil)
	})

	ctx, cancel := j.withDeadline(jobCtx)
	defer cancel()
	intact := paused.await(ctx, y, func() {
		j.engine.update(func() { j.in.yield = nil })
	})
	if intact && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if intact {
		j.ownEntity().Resumed = &at
		return j.awaitTurn(jobCtx, j.regainSlot)
	}
	j.engine.notifier.logRetry(j.subject, "", j.entity.Retries, 0, entityError(j.in.rec.Ref, errWrongState))
	if fault := j.retry(jobCtx, errWrongState, 0); fault != nil {
		return fault
	}
	return nil
}

// checkResumable refuses a yield that nothing could end.
func checkResumable(limits wire.Limits, y *Yield) *wire.Error {
	peerCanResume := limits.Layer >= 2 && limits.Extension
	if y.needsPeer() && !peerCanResume {
		return wire.Errorf(wire.LayerUnsupported, "the handler waits to be resumed, which this peer cannot do")
	}
	return nil
}

// preparePause readies the job for a yield or a deferral, after which the payload is read again.
func (j *job) preparePause(at StoppingPoint) *wire.Error {
	if limit := j.engine.opts.MaxHeaderBytes; len(at.State) > limit {
		return wire.Errorf(wire.EntityTooLarge, "the handler's state is above the limit of %d bytes (Options.MaxHeaderBytes)", limit)
	}
	return j.spoolPayload()
}

// await waits for whatever ends the pause first, and calls revoke unless that was the
// token. It reports false if the token came back with a wrong checksum.
func (p *pausedAttempt) await(ctx context.Context, y *Yield, revoke func()) bool {
	var after <-chan time.Time
	if y.After > 0 {
		after = time.After(y.After)
	}
	select {
	case intact := <-p.resumed:
		return intact
	case <-after:
	case <-y.Until:
	case <-ctx.Done():
	}

	revoke()
	// The token may have come back just before that.
	select {
	case intact := <-p.resumed:
		return intact
	default:
		return true
	}
}

// status returns the YIELDED that gives the peer its token.
func (p *pausedAttempt) status(reason YieldReason, at StoppingPoint) (wire.Status, error) {
	reason = min(max(reason, ExternalCall), ResourceBusy)
	validation := at.encode()
	validation.IsResumable = new(true)
	token, err := proto.Marshal(&pb.YieldToken{
		Reason:            new(pb.YieldReason(reason)),
		ContinuationState: p.secret[:],
		Validation:        validation,
	})
	if err != nil {
		return wire.Status{}, err
	}
	return wire.Status{Stat: wire.Yielded, Yield: &wire.Yield{Reason: uint8(reason), Token: token}}, nil
}

// resumeLocked lets a yielded entity go on if encoded is its token, and returns the code of the reply.
func (in *inbound) resumeLocked(encoded []byte) wire.Code {
	paused := in.yield
	if paused == nil {
		return wire.EntityInvalid
	}
	var token pb.YieldToken
	if err := proto.Unmarshal(encoded, &token); err != nil {
		return wire.EntityInvalid
	}
	if subtle.ConstantTimeCompare(token.ContinuationState, paused.secret[:]) != 1 {
		return wire.EntityInvalid
	}

	intact := matchesState(token.Validation, paused.state)
	paused.resumed <- intact
	in.yield = nil
	if !intact {
		return wire.Integrity
	}
	return wire.NoError
}
