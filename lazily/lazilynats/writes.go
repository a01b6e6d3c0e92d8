package lazilynats

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/lazily"
)

// A write is a request with a record of CellSet ops.
// It is sent until it is answered, so the owner remembers the latest answers by this header.
const (
	headerID       = "Triwire-Id"
	rememberWrites = 1 << 14
)

// A verdict is the answer, as JSON.
type verdict struct {
	After   mark // at which the write shows
	Refused []refusal
}

type refusal struct {
	Node    lazily.NodeID
	NotCell bool
	Reason  string
}

// maxRefusals keeps a verdict within one message. Further ones are not reported.
const maxRefusals = 100

func (o *Owner) takeWrites() (stop func(), _ error) {
	var busy sync.Mutex
	answers, ids := map[string][]byte{}, []string{}
	// The subject has the run, so an owner that has been replaced gets no more.
	sub, err := o.c.JS.Conn().Subscribe(fmt.Sprint(o.c.writes, ".", o.run), func(msg *nats.Msg) {
		busy.Lock()
		defer busy.Unlock()
		id := msg.Header.Get(headerID)
		if answers[id] == nil {
			answer, err := o.write(msg)
			if err != nil {
				o.c.opts.Logger.Warn("lazilynats: a write is dropped", "error", err)
				return
			}
			if answers[id], ids = answer, append(ids, id); len(ids) > rememberWrites {
				delete(answers, ids[0])
				ids = ids[1:]
			}
		}
		_ = msg.Respond(answers[id]) // the relay asks again
	})
	return func() {
		_ = sub.Unsubscribe()
		busy.Lock()
		defer busy.Unlock()
	}, err
}

func (o *Owner) write(msg *nats.Msg) (answer []byte, err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("the producer panicked: %v", v)
		}
	}()
	record, err := io.ReadAll(o.c.Unpack(o.ctx, msg.Header, msg.Data))
	if err = cmp.Or(err, context.Cause(o.ctx)); err != nil {
		return nil, err
	}
	_, m, err := decodeRecord(record)
	if m.Delta == nil {
		return nil, cmp.Or(err, errors.New("it is no Delta"))
	}
	var cells []lazily.Node
	for _, op := range m.Delta.Ops {
		cells = append(cells, lazily.Node{ID: op.Node.ID, Value: lazily.Payload(op.Node.Value.Payload)})
	}
	var v verdict
	refused := o.producer.Write(o.ctx, cells)
	for _, r := range refused[:min(len(refused), maxRefusals)] {
		v.Refused = append(v.Refused, refusal{r.Node, errors.Is(r.Err, lazily.ErrNotCell), fmt.Sprintf("%.200s", r.Err)})
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	v.After = mark{o.run, o.count}
	return json.Marshal(v)
}

// Write implements [lazily.Producer]. It waits for the owner, and then until the Relay
// has the outcome. After [Options.Timeout] without an answer it reports every cell as
// refused, though the owner may have taken them.
func (r *Relay) Write(ctx context.Context, cells []lazily.Node) (refused []lazily.Refusal) {
	ctx, cancel := context.WithTimeout(ctx, r.c.opts.Timeout)
	defer cancel()
	v, err := r.ask(ctx, cells)
	if err != nil {
		err = cmp.Or(context.Cause(r.ctx), fmt.Errorf("lazilynats: the owner does not answer (Options.Timeout): %w", err))
	}
	for i := 0; err != nil && i < len(cells); i++ {
		refused = append(refused, lazily.Refusal{Node: cells[i].ID, Err: err})
	}
	for _, f := range v.Refused {
		if refused = append(refused, lazily.Refusal{Node: f.Node, Err: errors.New(f.Reason)}); f.NotCell {
			refused[len(refused)-1].Err = lazily.ErrNotCell
		}
	}
	_ = r.await(ctx, func() bool { return r.at.Run != v.After.Run || r.at.Count >= v.After.Count }) // it has been taken all the same
	return refused
}

func (r *Relay) ask(ctx context.Context, cells []lazily.Node) (v verdict, _ error) {
	d, id := new(lazily.Delta), rand.Text()
	for _, cell := range cells {
		d.Ops = append(d.Ops, lazily.CellSet(cell.ID, cell.Value))
	}
	record, err := encodeRecord(mark{}, lazily.Message{Delta: d})
	if err != nil {
		return v, err
	}
	msg, err := r.c.Pack(ctx, "", id, bytes.NewReader(record), int64(len(record)), broker.TTL(time.Now().Add(2*r.c.opts.Timeout)))
	if err != nil {
		return v, err
	}
	defer r.c.Release(ctx, msg.Header)
	msg.Header.Set(headerID, id)
	err = r.c.Retry(ctx, func(ctx context.Context) error {
		r.mu.Lock()
		msg.Subject = fmt.Sprint(r.c.writes, ".", r.at.Run)
		r.mu.Unlock()
		answer, err := r.c.JS.Conn().RequestMsgWithContext(ctx, msg)
		if err != nil {
			return err
		}
		return json.Unmarshal(answer.Data, &v)
	})
	return v, err
}
