package lazilynats

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/lazily"
)

var errMoved = errors.New("lazilynats: a cell's ID has gone to another node")

// Write implements [lazily.Producer]. It waits for the owner, and then until the Relay
// has the outcome. After [Options.Timeout] without an answer it reports every cell as refused,
// with an error that matches [lazily.ErrOutcomeUnknown], since the owner may have taken them.
// It gives up likewise if a new owner has given one of the IDs to another key.
func (r *Relay) Write(ctx context.Context, cells []lazily.Node) (refused []lazily.Refusal) {
	refused, _ = r.write(ctx, cells) // The owner has taken the write even if the Relay does not show it.
	return refused
}

// write is Write, and also returns why the Relay may not show a write that the owner has answered.
func (r *Relay) write(ctx context.Context, cells []lazily.Node) (refused []lazily.Refusal, unseen error) {
	ctx, cancel := context.WithTimeout(ctx, r.channel.opts.Timeout)
	defer cancel()

	reply, err := r.sendWrite(ctx, cells)
	if err != nil {
		if r.ctx.Err() != nil {
			err = context.Cause(r.ctx)
		} else if !errors.Is(err, errMoved) {
			err = fmt.Errorf("%w: %w", errNoAnswer, err)
		}
		for _, cell := range cells {
			refused = append(refused, lazily.Refusal{Node: cell.ID, Err: unanswered{err}})
		}
		return refused, nil
	}

	for _, encoded := range reply.Refused {
		refused = append(refused, decodeRefusal(encoded))
	}
	return refused, r.awaitPosition(ctx, reply.After)
}

// An unanswered is the error of a write that the owner may have taken.
type unanswered struct{ error }

func (u unanswered) Unwrap() []error { return []error{u.error, lazily.ErrOutcomeUnknown} }

// awaitPosition waits until the Relay has the graph as of a position, for at most Options.Timeout without
// a record. Its error matches [lazily.ErrOutcomeUnknown], since a change that was not stored can be lost.
func (r *Relay) awaitPosition(ctx context.Context, after position) error {
	for {
		p, advanced := r.watchProgress()
		if p.at.Run != after.Run {
			return unanswered{ErrReplaced}
		}
		if p.at.Count >= after.Count {
			return nil
		}

		select {
		case <-advanced:
		case <-time.After(r.channel.opts.Timeout):
			return unanswered{errors.New("lazilynats: the owner's change has not reached the relay (Options.Timeout)")}
		case <-r.done:
			return unanswered{context.Cause(r.ctx)}
		case <-ctx.Done():
			return unanswered{context.Cause(ctx)}
		}
	}
}

// sendWrite repeats a write until the owner answers, or ctx ends.
func (r *Relay) sendWrite(ctx context.Context, cells []lazily.Node) (writeReply, error) {
	keys := r.keysOf(cells)
	body, err := encodeWrite(cells)
	if err != nil {
		return writeReply{}, err
	}
	request, err := r.newRequest(ctx, body)
	if err != nil {
		return writeReply{}, err
	}
	defer r.channel.Release(ctx, request.Header)

	return r.retry(ctx, func(ctx context.Context, run uint64) (writeReply, error) {
		// The graph may have got a new owner since the last attempt, which has its own IDs.
		for i, cell := range cells {
			if _, key, exists := r.Resolve(cell.ID, ""); exists && keys[i] != "" && key != keys[i] {
				return writeReply{}, lasting{errMoved}
			}
		}
		return r.request(ctx, run, request)
	})
}

// keysOf returns the key that each cell is meant to have, or "" if that is not known.
func (r *Relay) keysOf(cells []lazily.Node) []string {
	keys := make([]string, len(cells))
	for i, cell := range cells {
		keys[i] = cell.Key
		if cell.Key == "" {
			_, keys[i], _ = r.Resolve(cell.ID, "")
		}
	}
	return keys
}

// newRequest returns a request with a new ID, from the sender that ctx names. The caller has to release it.
func (r *Relay) newRequest(ctx context.Context, body []byte) (*nats.Msg, error) {
	// A body that is too large for a message becomes an object, which has to outlast every attempt.
	id := rand.Text()
	expiry := broker.TTL(time.Now().Add(2 * r.channel.opts.Timeout))
	request, err := r.channel.Pack(ctx, "", id, bytes.NewReader(body), int64(len(body)), expiry)
	if err != nil {
		return nil, err
	}
	request.Header.Set(headerID, id)
	setSender(ctx, request.Header)
	return request, nil
}

// A lasting is the error of an attempt that is not worth repeating.
type lasting struct{ error }

// retry makes attempts, each with the run of the owner at that time, until one has a reply or ctx ends.
func (r *Relay) retry(ctx context.Context, attempt func(context.Context, uint64) (writeReply, error)) (writeReply, error) {
	var reply writeReply
	var fault error
	err := r.channel.Retry(ctx, func(ctx context.Context) (err error) {
		p, _ := r.watchProgress()
		reply, err = attempt(ctx, p.at.Run)
		if last, ok := errors.AsType[lasting](err); ok {
			fault = last.error
			return nil
		}
		return err
	})
	if err != nil {
		return writeReply{}, err
	}
	return reply, fault
}

// request sends a request once, to the Owner of a run.
func (r *Relay) request(ctx context.Context, run uint64, request *nats.Msg) (writeReply, error) {
	request.Subject = r.channel.writeSubject(run)
	answer, err := r.channel.Request(ctx, request)
	if err != nil {
		return writeReply{}, err
	}

	var reply writeReply
	if err := json.Unmarshal(answer.Data, &reply); err != nil {
		return writeReply{}, err
	}
	if reply.After.Run == run {
		r.lastReply.Store(&reply)
	}
	return reply, nil
}
