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
	body   *spool.Buffer // nil if nobody wants it
	parent *reply
	parts  []*reply
}

func (c *Conn) beginReply(in, parent *inbound) {
	input := c.outboundOf(in.rec.ReplyTo)
	in.reply = &reply{rec: in.rec}
	if input == nil || !input.keepsResults() {
		return
	}
	in.reply.body = c.receiving.NewBuffer()
	if parent != nil && parent.reply != nil {
		in.reply.parent, parent.reply.parts = parent.reply, append(parent.reply.parts, in.reply)
	} else {
		in.reply.header, input.replies = in.entity.Header, append(input.replies, in.reply)
	}
}

func (o *outbound) keepsResults() bool {
	return o.claim != 0 && !o.redeemed || o.part != nil && !o.part.doc.discard
}

// dropVoidReplies lets go of what an attempt had sent before it was given up.
func (o *outbound) dropVoidReplies() {
	o.replies = slices.DeleteFunc(o.replies, func(r *reply) bool {
		void := !slices.Contains(o.rec.Results, r.rec)
		if void {
			closeBodies(appendBodies(nil, []*reply{r}))
		}
		return void
	})
}

func closeBodies(bodies []*spool.Buffer) {
	for _, b := range bodies {
		b.Close()
	}
}

// joinBodies returns a reader of them all, and its length.
func joinBodies(bodies []*spool.Buffer) (_ io.Reader, size int64) {
	readers := make([]io.Reader, len(bodies))
	for i, b := range bodies {
		readers[i] = b.Reader()
		size += b.Len()
	}
	return pooledCopier{io.MultiReader(readers...)}, size
}

// end drops an empty part, since only bytes are counted against the spool.
func (r *reply) end() {
	if r.parent != nil && len(r.parts) == 0 && r.body.Len() == 0 {
		r.body.Close()
		r.parent.parts = slices.DeleteFunc(r.parent.parts, func(part *reply) bool { return part == r })
	}
}

// appendBodies sorts replies into the order in which they were sent, and
// appends their bodies, each followed by those of its parts.
func appendBodies(bodies []*spool.Buffer, replies []*reply) []*spool.Buffer {
	slices.SortFunc(replies, func(a, b *reply) int { return ledger.CompareIDs(a.rec, b.rec) })
	for _, r := range replies {
		bodies = appendBodies(append(bodies, r.body), r.parts)
	}
	return bodies
}
