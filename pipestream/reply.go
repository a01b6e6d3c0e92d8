package pipestream

import (
	"io"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// A reply is a result that the peer sent for one of our entities, or a part of one.
//
// Replies are read as they arrive, in whatever order. They share the peer's
// window and streams, so one that was left unread behind a slow part could keep
// that part's own result from ever being sent.
type reply struct {
	rec    *ledger.In
	header Header
	body   *spool.Buffer // is nil if nobody wants the result
	parent *reply
	parts  []*reply
}

// beginReplyLocked attaches a result to the entity that it answers, or to the result
// that it is a part of. parent may be nil.
func (r *receiver) beginReplyLocked(in, parent *inbound) {
	in.reply = &reply{rec: in.rec}
	input := r.sender.outboundLocked(in.rec.ReplyTo)
	if input == nil || !input.keepsResultsLocked() {
		return
	}

	in.reply.body = r.spool.NewBuffer()
	if parent != nil && parent.reply != nil {
		// An empty part brings the header that the handler set after the result had begun.
		isLateHeader := r.engine.limits.Revised && in.entity.Size == 0 && !in.rec.IsParent()
		if isLateHeader {
			parent.reply.header = decodeHeader(in.header)
		}
		in.reply.parent = parent.reply
		parent.reply.parts = append(parent.reply.parts, in.reply)
		return
	}
	in.reply.header = in.entity.Header
	input.replies = append(input.replies, in.reply)
	// The header is kept until the input is resolved.
	input.replyHeaderBytes += in.headerBytes
	in.headerBytes = 0
}

// endLocked drops a part that turned out empty, since only bytes are counted against the spool.
func (r *reply) endLocked() {
	if r.parent == nil || len(r.parts) > 0 || r.body.Len() > 0 {
		return
	}
	r.body.Close()
	// An open part is among the last, however many the result has.
	for i, part := range slices.Backward(r.parent.parts) {
		if part == r {
			r.parent.parts = slices.Delete(r.parent.parts, i, i+1)
			return
		}
	}
}

// An answer is all that came back for one entity. A nil answer is none.
type answer struct {
	header Header          // of the first result
	bodies []*spool.Buffer // in the order in which they were sent
}

// newAnswer takes over the bodies of replies. It returns nil if there are none.
func newAnswer(replies []*reply) *answer {
	if len(replies) == 0 {
		return nil
	}
	bodies := appendBodies(nil, replies)
	return &answer{header: replies[0].header, bodies: bodies}
}

// appendBodies sorts replies into the order in which they were sent, and
// appends their bodies, each followed by those of its parts.
func appendBodies(bodies []*spool.Buffer, replies []*reply) []*spool.Buffer {
	slices.SortFunc(replies, func(a, b *reply) int { return ledger.CompareIDs(a.rec, b.rec) })
	for _, r := range replies {
		bodies = append(bodies, r.body)
		bodies = appendBodies(bodies, r.parts)
	}
	return bodies
}

// size returns the length of all the bodies.
func (a *answer) size() int64 {
	var size int64
	for _, body := range a.bodies {
		size += body.Len()
	}
	return size
}

// reader returns a reader of one body after the other.
func (a *answer) reader() io.Reader {
	readers := make([]io.Reader, len(a.bodies))
	for i, body := range a.bodies {
		readers[i] = body.Reader()
	}
	return pooledCopier{io.MultiReader(readers...)}
}

func (a *answer) close() {
	if a == nil {
		return
	}
	for _, body := range a.bodies {
		body.Close()
	}
}
