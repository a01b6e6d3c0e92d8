package pipestream

import (
	"context"
	"io"
	"math"
	"os"
	"reflect"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A ResultWriter takes the result of one entity back to its sender. A [Handler]
// that never calls Write returns no result. It is not safe for concurrent use.
//
// A checksum has to precede its payload, so a result is sent in parts of
// [Options.PartSize] as they fill. For a peer that could not put such parts
// together again it is spooled, and sent whole when the Handler returns.
type ResultWriter struct {
	// Header describes the result. What counts is its value when the Handler returns.
	Header Header

	// local, if set, takes the result in place of a connection.
	local io.Writer

	sender  *sender
	ctx     context.Context
	input   *ledger.In // is the entity that the result answers
	attempt int        // is the attempt at input that the result comes from
	unsent  *payload   // is nil until the first Write
	root    *outbound  // is the whole result or the parent of its parts, once that has been sent
	err     error

	// holds says that nothing is sent before finish. Then what does not fit in unsent goes to held.
	holds bool
	held  *spool.Buffer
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
	} else {
		written, w.err = w.writeParts(p)
	}
	return written, w.err
}

// writeParts adds p to the unsent part. A full part is sent only once there is more to come.
func (w *ResultWriter) writeParts(p []byte) (int, error) {
	if w.unsent == nil {
		w.unsent = w.sender.payloads.get()
	}
	partSize := w.partSize()
	written := 0
	for written < len(p) {
		if w.unsent.size == partSize {
			if w.holds {
				n, err := w.hold(p[written:])
				return written + n, err
			}
			if err := w.sendPart(); err != nil {
				return written, err
			}
		}
		rest := p[written:]
		fits := min(int64(len(rest)), partSize-w.unsent.size)
		n, err := w.unsent.Write(rest[:fits])
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// hold keeps p for finish to send.
func (w *ResultWriter) hold(p []byte) (int, error) {
	if w.held == nil {
		w.held = w.sender.payloads.spool.NewBuffer()
	}
	n, err := w.held.Write(p)
	if err != nil {
		return n, exportError(asFault(err, wire.Internal))
	}
	return n, nil
}

// sendHeld writes what has been held, which sends all of it but the last part.
func (w *ResultWriter) sendHeld() error {
	w.holds = false
	if w.held == nil {
		return nil
	}
	_, err := copyBytes(w, w.held.Reader())
	return err
}

// partSize returns the most that one entity of a result may have.
func (w *ResultWriter) partSize() int64 {
	e := w.sender.engine
	peerJoinsParts := e.limits.Extension && e.limits.Depth >= 1
	if !peerJoinsParts {
		return math.MaxInt64
	}
	return e.opts.PartSize
}

// sendPart sends the unsent part, and before the first one their parent.
func (w *ResultWriter) sendPart() error {
	if w.root == nil {
		root := &outbound{header: w.Header, plan: ledger.Plan{IsParent: true}}
		if err := w.send(root, w.sender.payloads.get()); err != nil {
			return err
		}
		w.root = root
	}
	part := w.unsent
	w.unsent = w.sender.payloads.get()
	return w.send(&outbound{parent: w.root}, part)
}

// finish sends the rest. The input's status follows, so its sender knows by
// then that there is a result to wait for.
func (w *ResultWriter) finish() error {
	if w.err != nil {
		return w.err
	}
	if w.unsent == nil {
		return nil // There is no result.
	}
	if err := w.sendHeld(); err != nil {
		return err
	}
	if w.root == nil {
		w.root = &outbound{header: w.Header}
		return w.send(w.root, w.unsent)
	}
	if err := w.sendPart(); err != nil {
		return err
	}
	if err := w.sendLateHeader(); err != nil {
		return err
	}
	w.sender.engine.update(w.root.sealLocked)
	return nil
}

// sendLateHeader sends the Header again if it has changed since it went with the parent of
// the parts. It goes with an empty part, which the peer knows by that, since no other is empty.
func (w *ResultWriter) sendLateHeader() error {
	header := w.Header
	header.Policy = nil
	if reflect.DeepEqual(header, w.root.header) {
		return nil
	}
	if e := w.sender.engine; !e.limits.Revised {
		e.log.Warn("pipestream: a result's header changed after its first part had gone, and this peer cannot be told")
		return nil
	}
	return w.send(&outbound{parent: w.root, header: header}, w.sender.payloads.get())
}

// close drops what has not been sent, and makes each later Write fail.
func (w *ResultWriter) close() {
	w.err = os.ErrClosed
	if w.unsent != nil {
		w.unsent.close()
	}
	if w.held != nil {
		w.held.Close()
	}
}

// send sends o as one entity of the result. It takes over p.
func (w *ResultWriter) send(o *outbound, p *payload) error {
	defer p.close()
	header, err := o.header.checked(w.sender.engine.opts.MaxHeaderBytes)
	if err != nil {
		return err
	}
	header.Policy = nil

	o.sender = w.sender
	o.header = header
	o.plan.Parent = o.parent.record()
	o.plan.Answers = w.input
	o.plan.Attempt = w.attempt
	o.plan.Size = p.size

	clock := clockOf(w.ctx)
	clock.beginWait(forResult)
	defer clock.endWait(forResult, 0)
	if err := w.sender.openResult(w.ctx, o); err != nil {
		return err
	}
	return o.transmit(p)
}
