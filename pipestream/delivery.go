package pipestream

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A delivery takes one leaf of a Pool to one processor after another, until one has the last word on it.
type delivery struct {
	balancer *balancer
	leaf     *part
	header   Header
	payload  *payload
	load     *load // is where a place is reserved for the next sending
	cancel   context.CancelCauseFunc
}

// startLocked admits the leaf to its tree, and starts the delivery's goroutine.
func (d *delivery) startLocked() {
	ctx, cancel := context.WithCancelCause(d.balancer.ctx)
	d.cancel = cancel
	d.leaf.transfer = d
	d.leaf.admitLocked()
	d.balancer.tasks.Go(func() { d.run(ctx) })
}

func (d *delivery) withdrawLocked(cause *wire.Error) {
	d.cancel(cause)
}

func (d *delivery) run(ctx context.Context) {
	defer d.payload.close()
	defer d.cancel(nil)

	result, err := d.sendUntilAnswered(ctx)
	if err != nil && ctx.Err() != nil {
		err = exportError(asFault(context.Cause(ctx), wire.Canceled))
	}
	d.balancer.update(func() {
		d.leaf.setOutcomeLocked(err, result)
		d.leaf.finishLocked()
	})
}

func (d *delivery) sendUntilAnswered(ctx context.Context) (*answer, error) {
	b := d.balancer
	losses := 0
	for {
		l := d.load
		began := time.Now()
		result, announced, err := sendAlone(ctx, l.conn, d.header, *d.payload)

		// A connection's errors are shared, so the processor is named in a copy.
		failure, failed := errors.AsType[*Error](err)
		if failed {
			failure = new(*failure)
			failure.Processor = l.member.uri
			err = failure
		}
		refused := failed && failure.Code == CodeDraining && !failure.Remote
		lost := failed && lostWith(l.conn, failure)

		b.update(func() {
			l.parts--
			if refused || lost {
				l.retireLocked(err)
			} else {
				l.measureLocked(time.Since(began))
			}
		})
		sendAgain := (refused || lost) && ctx.Err() == nil
		if !sendAgain {
			return result, err
		}

		// Only a processor that had the leaf may have died of it.
		if announced && !refused {
			losses++
		}
		if losses > b.opts.MaxResends {
			failure.Reason = fmt.Sprintf("it has lost %d processors (Options.MaxResends), and the last so: %s", losses, failure.Reason)
			return nil, failure
		}
		d.load, err = b.reserve(ctx)
		if err != nil {
			return nil, err
		}
	}
}

// lostWith reports whether a leaf failed because its connection did, and not by its processor's verdict.
func lostWith(conn *Conn, failure *Error) bool {
	isVerdict := failure.Status != 0 || failure.Code == CodeHandlerFailed
	return conn.engine.ctx.Err() != nil && !isVerdict
}

// sendAlone sends a payload that stays the caller's as a root, and waits for its end.
// The result is the caller's to close. announced says that the root was given an ID.
func sendAlone(ctx context.Context, conn *Conn, h Header, p payload) (result *answer, announced bool, err error) {
	p.borrowed = true
	t, err := conn.documents.dehydrateUnseen(ctx)
	if err != nil {
		return nil, false, err
	}
	defer t.Cancel(nil) // That lets go of all but the leaf, once it has been taken.

	if err := t.sendLeaf(ctx, h, &p); err != nil {
		return nil, false, err
	}
	t.Seal()
	leaf, err := t.doc.next(ctx)
	if err != nil {
		return nil, false, err
	}
	return leaf.result, true, leaf.err
}
