package pipestream

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// maxRequests bounds the requests that are out, and the queries being answered.
const maxRequests = 64

// A request is a RESUME or CLAIM_QUERY of ours that awaits its REPLY.
type request struct{ reply *ext.Reply }

// needExtension refuses what only a peer with our extension can do.
func (c *Conn) needExtension(what string) *wire.Error {
	if !c.limits.Extension {
		return wire.Errorf(wire.LayerUnsupported, "%s needs a peer with triwire's extension", what)
	}
	return c.limits.Need(2, what)
}

func (c *Conn) request(ctx context.Context, frame func(id uint64) wire.Frame) (*ext.Reply, error) {
	if fault := c.needExtension("resuming, or asking about a claim,"); fault != nil {
		return nil, exportError(fault)
	}
	late := exportError(wire.Errorf(wire.TimedOut, "no reply came within %v (Options.Timeout)", c.opts.Timeout))
	ctx, cancel := context.WithTimeoutCause(ctx, c.opts.Timeout, late)
	defer cancel()

	var r request
	var id uint64
	var fault *wire.Error
	defer c.update(func() { delete(c.requests, id) })
	err := c.await(ctx, func() bool {
		if fault = c.ledger.Err(); id == 0 && len(c.requests) < maxRequests {
			c.lastRequest++
			id, c.requests[c.lastRequest] = c.lastRequest, &r
			c.ledger.Send(frame(id))
		}
		return r.reply != nil || fault != nil
	})
	if err == nil && r.reply == nil {
		err = exportError(fault)
	}
	if err != nil {
		return nil, err
	}
	return r.reply, nil
}

func (c *Conn) takeReply(f wire.Reply) {
	if r := c.requests[f.GetRequestId()]; r != nil {
		r.reply = f.Reply
		delete(c.requests, f.GetRequestId())
	}
}

func (c *Conn) reply(request uint64, code wire.Code, claim *pb.ClaimCheck) {
	c.ledger.Send(wire.Reply{Reply: &ext.Reply{RequestId: &request, Code: new(uint32(code)), Claim: claim}})
}

// refusal returns the error that a reply stands for, or nil.
func refusal(reply *ext.Reply, id ID, reasons map[wire.Code]string) error {
	code := wire.Code(reply.GetCode())
	if code == wire.NoError {
		return nil
	}
	return &Error{Code: Code(code), Entity: id, Remote: true, Reason: cmp.Or(reasons[code], "the request was refused")}
}
