package lazilynats

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"time"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/lazily"
)

// Write implements [lazily.Producer]. It waits for the owner, and then until the Relay
// has the outcome. After [Options.Timeout] without an answer it reports every cell as
// refused, though the owner may have taken them.
func (r *Relay) Write(ctx context.Context, cells []lazily.Node) (refused []lazily.Refusal) {
	ctx, cancel := context.WithTimeout(ctx, r.channel.opts.Timeout)
	defer cancel()

	reply, err := r.sendWrite(ctx, cells)
	if err != nil {
		if r.ctx.Err() != nil {
			err = context.Cause(r.ctx)
		} else {
			err = fmt.Errorf("lazilynats: the owner does not answer (Options.Timeout): %w", err)
		}
		for _, cell := range cells {
			refused = append(refused, lazily.Refusal{Node: cell.ID, Err: err})
		}
		return refused
	}

	// The owner has taken the write even if this wait fails.
	_ = r.await(ctx, func(p progress) bool {
		hasNewOwner := p.at.Run != reply.After.Run
		return hasNewOwner || p.at.Count >= reply.After.Count
	})

	for _, encoded := range reply.Refused {
		refused = append(refused, decodeRefusal(encoded))
	}
	return refused
}

// sendWrite repeats a write until the owner answers, or ctx ends.
func (r *Relay) sendWrite(ctx context.Context, cells []lazily.Node) (writeReply, error) {
	body, err := encodeWrite(cells)
	if err != nil {
		return writeReply{}, err
	}

	// A body that is too large for a message becomes an object, which has to outlast every attempt.
	id := rand.Text()
	expiry := broker.TTL(time.Now().Add(2 * r.channel.opts.Timeout))
	request, err := r.channel.Pack(ctx, "", id, bytes.NewReader(body), int64(len(body)), expiry)
	if err != nil {
		return writeReply{}, err
	}
	defer r.channel.Release(ctx, request.Header)
	request.Header.Set(headerID, id)

	var reply writeReply
	err = r.channel.Retry(ctx, func(ctx context.Context) error {
		// The graph may have got a new owner since the last attempt.
		p, _ := r.watchProgress()
		request.Subject = r.channel.writeSubject(p.at.Run)

		answer, err := r.channel.JS.Conn().RequestMsgWithContext(ctx, request)
		if err != nil {
			return err
		}
		return json.Unmarshal(answer.Data, &reply)
	})
	return reply, err
}
