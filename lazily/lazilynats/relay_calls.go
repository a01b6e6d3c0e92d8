package lazilynats

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/lazily"
)

const (
	// maxCallWait is how long an Owner keeps a request before it says that it is still working.
	maxCallWait = 2 * time.Second
	// busyPause is how long a Relay leaves an Owner that has Options.MaxCalls running.
	busyPause = 50 * time.Millisecond
)

var (
	errNoAnswer = errors.New("lazilynats: the owner does not answer (Options.Timeout)")
	errNoCalls  = fmt.Errorf("lazilynats: the owner's release has no commands: %w", errors.ErrUnsupported)
)

// Resolve implements [lazily.Editor].
func (r *Relay) Resolve(id lazily.NodeID, key string) (lazily.NodeID, string, bool) {
	return r.state.Resolve(id, key)
}

// Edit implements [lazily.Editor], as [Relay.Command] describes. If the owner's producer is no Editor,
// or the owner's release has no edits, it takes only one cell at a time, with no old value.
func (r *Relay) Edit(ctx context.Context, edits []lazily.Edit) error {
	if len(edits) == 0 {
		return nil
	}
	owner, err := r.meetOwner(ctx)
	if err != nil {
		return err
	}
	if !owner.TakesEdits {
		return r.editByWrite(ctx, edits)
	}
	return r.call(ctx, owner, callBody{Edits: encodeEdits(edits)})
}

// editByWrite applies an edit as a write, if it is no more than that.
func (r *Relay) editByWrite(ctx context.Context, edits []lazily.Edit) error {
	e := edits[0]
	if len(edits) > 1 || e.Old != nil {
		return errNoEditor
	}
	found := r.state.SnapshotOf([]lazily.NodeID{e.ID}, nil).Nodes
	if len(found) == 0 {
		return lazily.ErrNotFound
	}
	if err := e.Match(found[0]); err != nil {
		return err
	}

	refused, unseen := r.write(ctx, []lazily.Node{{ID: e.ID, Key: e.Key, Value: e.Value}})
	if len(refused) > 0 {
		return refused[0].Err
	}
	return unseen
}

// Command has the owner's Options.OnCommand run a command, at most once, and then waits until the Relay
// has what that changed. Give it to the Relay's Server as its OnCommand, and the owner learns who sent each.
//
// It waits for as long as the owner is working. If that is silent for Options.Timeout or is replaced,
// after it may have got the command, the error matches [lazily.ErrOutcomeUnknown].
func (r *Relay) Command(ctx context.Context, c lazily.Command) error {
	owner, err := r.meetOwner(ctx)
	if err != nil {
		return err
	}
	if !owner.TakesCalls {
		return errNoCalls
	}
	return r.call(ctx, owner, callBody{Command: &c})
}

// meetOwner returns a reply of the graph's present owner, which says what that takes.
func (r *Relay) meetOwner(ctx context.Context) (writeReply, error) {
	p, _ := r.watchProgress()
	if last := r.lastReply.Load(); last != nil && last.After.Run == p.at.Run {
		return *last, nil
	}

	ctx, cancel := context.WithTimeoutCause(ctx, r.channel.opts.Timeout, errNoAnswer)
	defer cancel()
	return r.sendWrite(ctx, nil)
}

// call sends a call to the owner that gave a reply. If another has taken its place
// before the call could arrive, it goes to that one.
func (r *Relay) call(ctx context.Context, owner writeReply, body callBody) error {
	if deadline, ok := ctx.Deadline(); ok {
		body.Limit = max(time.Until(deadline), 1)
	}
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	request, err := r.newRequest(ctx, text)
	if err != nil {
		return fmt.Errorf("lazilynats: %w", err)
	}
	defer r.channel.Release(ctx, request.Header)

	c := &outgoingCall{relay: r, request: request, run: owner.After.Run}
	c.attempt = callAttempt{Since: owner.Answered, Wait: min(r.channel.opts.Timeout/3, maxCallWait)}
	reply, err := c.awaitReply(ctx)
	switch {
	case err != nil && c.attempt.Repeat:
		return fmt.Errorf("%w: %w", lazily.ErrOutcomeUnknown, err)
	case errors.Is(err, ErrReplaced) && body.Command != nil:
		return r.Command(ctx, *body.Command)
	case errors.Is(err, ErrReplaced):
		// The IDs stay those that were granted, so the new owner refuses any that has gone to another key.
		return r.Edit(ctx, decodeEdits(body.Edits))
	case err != nil:
		return err
	}

	// After a conflict too, the writer needs the value that won.
	unseen := r.awaitPosition(ctx, reply.After)
	if reply.Reason != "" {
		return reasons.Decode(reply.Reason)
	}
	return unseen
}

// An outgoingCall is a call that is repeated, always to the same Owner.
type outgoingCall struct {
	relay   *Relay
	request *nats.Msg
	run     uint64
	attempt callAttempt // This is the next one.
}

// awaitReply asks until the Owner has finished the call.
func (c *outgoingCall) awaitReply(ctx context.Context) (writeReply, error) {
	for {
		reply, err := c.ask(ctx)
		isFinal := !reply.Working && !reply.Busy
		if err != nil || isFinal {
			return reply, err
		}
		if !reply.Busy {
			continue
		}

		select {
		case <-time.After(busyPause):
		case <-ctx.Done():
			return writeReply{}, context.Cause(ctx)
		}
	}
}

// ask repeats the request until the Owner replies, or has been silent for Options.Timeout.
func (c *outgoingCall) ask(ctx context.Context) (writeReply, error) {
	r := c.relay
	ctx, cancel := context.WithTimeoutCause(ctx, r.channel.opts.Timeout, errNoAnswer)
	defer cancel()

	return r.retry(ctx, func(ctx context.Context, run uint64) (writeReply, error) {
		if run != c.run {
			return writeReply{}, lasting{ErrReplaced}
		}
		header, err := json.Marshal(c.attempt)
		if err != nil {
			return writeReply{}, lasting{err}
		}
		c.request.Header.Set(headerCall, string(header))

		reply, err := r.request(ctx, run, c.request)
		wasTurnedAway := reply.Busy || errors.Is(err, nats.ErrNoResponders)
		if !wasTurnedAway {
			c.attempt.Repeat = true
		}
		return reply, err
	})
}
