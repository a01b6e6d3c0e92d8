package pipestream

import (
	"cmp"
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// maxRequests bounds our requests that await a reply, and the peer's queries being answered.
const maxRequests = 64

// requests sends RESUME and CLAIM_QUERY frames and waits for the REPLY to each, and answers the peer's.
type requests struct {
	engine   *engine
	receiver *receiver
	claims   *claims
	slots    chan struct{} // holds a value for each request that is out
	// lastAnswered is the ID of the latest request that got its reply.
	lastAnswered atomic.Uint64

	// The engine's mutex guards these.
	pending   map[uint64]chan *ext.Reply // by request ID
	lastID    uint64
	answering int // counts the peer's queries that are with the ClaimStore
}

func newRequests(e *engine, r *receiver, c *claims) *requests {
	return &requests{
		engine:   e,
		receiver: r,
		claims:   c,
		slots:    make(chan struct{}, maxRequests),
		pending:  make(map[uint64]chan *ext.Reply),
	}
}

// resumeReasons explains the codes with which a RESUME is refused.
var resumeReasons = map[wire.Code]string{
	wire.EntityInvalid: "the token is unknown, spent, or for another entity",
	wire.Integrity:     errWrongState.Reason,
}

// resume implements [Conn.Resume].
func (r *requests) resume(ctx context.Context, id ID, token []byte) error {
	if len(token) > wire.MaxLength/2 {
		return exportError(wire.Errorf(wire.EntityTooLarge, "the token is too long for a frame"))
	}
	reply, err := r.roundTrip(ctx, func(requestID uint64) wire.Frame {
		return wire.Resume{Resume: &ext.Resume{
			RequestId: &requestID,
			ScopeId:   new(uint32(id.Scope)),
			EntityId:  &id.Entity,
			Token:     token,
		}}
	})
	if err != nil {
		return err
	}
	return refusal(reply, id, resumeReasons)
}

// query implements [Conn.Query].
func (r *requests) query(ctx context.Context, id ClaimID) (Claim, error) {
	reply, err := r.roundTrip(ctx, func(requestID uint64) wire.Frame {
		return wire.ClaimQuery{ClaimQuery: &ext.ClaimQuery{RequestId: &requestID, ClaimId: new(uint64(id))}}
	})
	if err != nil {
		return Claim{}, err
	}
	if err := refusal(reply, ID{}, claimReasons); err != nil {
		return Claim{}, err
	}
	check := reply.GetClaim()
	return Claim{
		ID:     id,
		Expiry: expiryTime(check.GetExpiryTimestamp()),
		Entity: ID{Scope: uint16(check.GetScopeId()), Entity: check.GetEntityId()},
		At:     decodeStoppingPoint(check.GetValidation(), nil),
	}, nil
}

// refusal returns the error that a reply stands for, or nil.
func refusal(reply *ext.Reply, id ID, reasons map[wire.Code]string) error {
	code := wire.Code(reply.GetCode())
	if code == wire.NoError {
		return nil
	}
	reason := cmp.Or(reasons[code], "the request was refused")
	return &Error{Code: Code(code), Entity: id, Remote: true, Reason: reason}
}

// roundTrip sends the frame that newFrame makes for a new request ID, and returns the reply.
func (r *requests) roundTrip(ctx context.Context, newFrame func(requestID uint64) wire.Frame) (*ext.Reply, error) {
	e := r.engine
	if fault := e.needExtension("resuming, or asking about a claim,"); fault != nil {
		return nil, exportError(fault)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err := r.takeSlot(ctx); err != nil {
		return nil, err
	}
	defer func() { <-r.slots }()

	replied := make(chan *ext.Reply, 1)
	e.Lock()
	r.lastID++
	id := r.lastID
	r.pending[id] = replied
	e.ledger.Send(newFrame(id))
	e.FlushAndUnlock()

	reply, err := r.awaitReply(ctx, id, replied)
	if err == nil {
		return reply, nil
	}

	e.update(func() { delete(r.pending, id) })
	// The reply may have come just before that.
	select {
	case reply := <-replied:
		return reply, nil
	default:
		return nil, err
	}
}

// takeSlot waits for a turn, for as long as the requests ahead are being answered.
// A close makes every holder give its slot back, so it need not be watched for here.
func (r *requests) takeSlot(ctx context.Context) error {
	ctx, cancel := r.whileAnswered(ctx, math.MaxUint64)
	defer cancel()
	select {
	case r.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (r *requests) awaitReply(ctx context.Context, id uint64, replied <-chan *ext.Reply) (*ext.Reply, error) {
	ctx, cancel := r.whileAnswered(ctx, id)
	defer cancel()
	select {
	case reply := <-replied:
		return reply, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-r.engine.ctx.Done():
		return nil, context.Cause(r.engine.ctx)
	}
}

// whileAnswered returns a context that ends once no request before id has been answered for Options.Timeout.
func (r *requests) whileAnswered(ctx context.Context, id uint64) (context.Context, context.CancelFunc) {
	timeout := r.engine.opts.Timeout
	ctx, cancel := context.WithCancelCause(ctx)
	seen := r.lastAnswered.Load()
	go func() {
		looks := time.NewTicker(timeout)
		defer looks.Stop()
		for {
			select {
			case <-looks.C:
			case <-ctx.Done():
				return
			}
			answered := r.lastAnswered.Load()
			if answered == seen || answered > id {
				cancel(exportError(wire.Errorf(wire.TimedOut, "no reply came within %v (Options.Timeout)", timeout)))
				return
			}
			seen = answered
		}
	}()
	return ctx, func() { cancel(nil) }
}

// takeReplyLocked passes a reply to its request, unless that has given up.
func (r *requests) takeReplyLocked(f wire.Reply) {
	id := f.GetRequestId()
	if replied, ok := r.pending[id]; ok {
		delete(r.pending, id)
		r.lastAnswered.Store(id)
		replied <- f.Reply
	}
}

func (r *requests) answerResumeLocked(f wire.Resume) {
	ref := wire.Ref{Scope: uint16(f.GetScopeId()), ID: f.GetEntityId()}
	in := r.receiver.inboundLocked(r.engine.ledger.Lookup(ref))
	code := wire.EntityInvalid
	if in != nil && f.GetScopeId() <= wire.MaxScope {
		code = in.resumeLocked(f.Token)
	}
	r.replyLocked(f.GetRequestId(), code, nil)
}

func (r *requests) answerQueryLocked(f wire.ClaimQuery) {
	if r.answering >= maxRequests {
		r.replyLocked(f.GetRequestId(), wire.WindowExceeded, nil)
		return
	}
	r.answering++
	go r.answerQuery(f)
}

// answerQuery has a goroutine of its own, since the ClaimStore may be slow.
func (r *requests) answerQuery(f wire.ClaimQuery) {
	var check *pb.ClaimCheck
	var fault *wire.Error
	defer r.engine.update(func() {
		r.answering--
		code := wire.NoError
		if fault != nil {
			code = fault.Code
		}
		r.replyLocked(f.GetRequestId(), code, check)
	})

	guarded(r.engine.log, "ClaimStore.Get", func() {
		check, fault = r.claims.describe(ClaimID(f.GetClaimId()))
	}, func(crash *guard.PanicError) {
		fault = panicFault(crash)
	})
}

func (r *requests) replyLocked(requestID uint64, code wire.Code, claim *pb.ClaimCheck) {
	reply := &ext.Reply{RequestId: &requestID, Code: new(uint32(code)), Claim: claim}
	r.engine.ledger.Send(wire.Reply{Reply: reply})
}
