package pipestream

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A ResultWriter takes the result of one entity back to its sender. A [Handler]
// that never calls Write returns no result. It is not safe for concurrent use.
//
// A checksum has to precede its payload, so a result is sent in parts of
// [Options.PartSize] as they fill. For a peer that could not put such parts
// together again it is spooled, and sent whole when the Handler returns.
type ResultWriter struct {
	// Header describes the result. Set it before the first Write.
	Header Header

	local io.Writer // takes the result in place of a connection, if set

	conn    *Conn
	ctx     context.Context
	input   *ledger.In
	attempt int         // of the input
	part    *payload    // what has not been sent
	tree    *ledger.Out // the parent of what has
	err     error
}

// NewResultWriter returns a ResultWriter that writes to dst. With it, a Handler
// can be run by another, or by a test.
func NewResultWriter(dst io.Writer) *ResultWriter { return &ResultWriter{local: dst} }

// Write adds p to the result. It blocks while the peer is not keeping up.
// After an error the entity fails, whatever the Handler returns.
func (w *ResultWriter) Write(p []byte) (written int, err error) {
	if w.err != nil {
		return 0, w.err
	}
	if w.local != nil {
		written, w.err = w.local.Write(p)
		return written, w.err
	}
	c := w.conn
	if w.part == nil {
		w.part = c.newPayload()
	}
	inParts := c.limits.Extension && c.limits.Depth >= 1
	for len(p) > 0 && w.err == nil {
		n := len(p)
		if inParts {
			n = int(min(int64(n), c.opts.PartSize-w.part.size))
		}
		if n == 0 {
			w.err = w.sendPart()
			continue
		}
		n, w.err = w.part.Write(p[:n])
		p, written = p[n:], written+n
	}
	return written, w.err
}

func (w *ResultWriter) sendPart() (err error) {
	if w.tree == nil {
		if w.tree, err = w.send(ledger.Plan{IsParent: true}, w.Header, w.conn.newPayload()); err != nil {
			return err
		}
	}
	part := w.part
	w.part = w.conn.newPayload()
	_, err = w.send(ledger.Plan{Parent: w.tree}, Header{}, part)
	return err
}

// finish sends the rest. The input's status follows, so its sender knows by
// then that there is a result to wait for.
func (w *ResultWriter) finish() (err error) {
	switch {
	case w.err != nil || w.part == nil:
		return w.err
	case w.tree == nil:
		_, err = w.send(ledger.Plan{}, w.Header, w.part)
	default:
		if err = w.sendPart(); err == nil {
			w.conn.update(func() { w.conn.ledger.Seal(w.tree) })
		}
	}
	return err
}

func (w *ResultWriter) close() {
	if w.err = os.ErrClosed; w.part != nil {
		w.part.close()
	}
}

func (w *ResultWriter) send(plan ledger.Plan, h Header, p *payload) (*ledger.Out, error) {
	defer p.close()
	h, err := h.checked(w.conn.opts.MaxHeaderBytes)
	if err != nil {
		return nil, err
	}
	plan.Answers, plan.Attempt, h.Policy = w.input, w.attempt, nil
	o := &outbound{header: h}
	if err := w.open(o, plan); err != nil {
		return nil, err
	}
	return o.rec, w.conn.transmit(o, p)
}

var errNoRoom = wire.Errorf(wire.WindowExceeded, "the peer left no room for the result: it is not reading or confirming earlier ones (Options.Timeout)")

// open gives up on a peer that takes no results, which would otherwise hold the
// handler for good. Waiting behind another handler's result is no fault of the peer's.
func (w *ResultWriter) open(o *outbound, plan ledger.Plan) error {
	c := w.conn
	for {
		ctx, cancel := context.WithTimeoutCause(w.ctx, c.opts.Timeout, errNoRoom)
		err := c.open(ctx, o, plan)
		cancel()
		if !errors.Is(err, errNoRoom) {
			return err
		}
		var ourFault bool
		if c.update(func() { ourFault = c.ledger.WaitsForResult() }); !ourFault {
			return exportError(errNoRoom)
		}
	}
}
