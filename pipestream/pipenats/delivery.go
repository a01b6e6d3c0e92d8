package pipenats

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

const (
	askInterval = time.Second
	// gatewayGrace is how long the gateway of a job under way may be missing, as it is while it reconnects.
	gatewayGrace = 5 * time.Second
)

var errUnwanted = errors.New("pipenats: the part is wanted no more")

// errPanicked is all that a gateway and its client learn of a panic.
var errPanicked = errors.New("the handler panicked")

// A delivery is one job at one worker.
type delivery struct {
	*Queue
	msg     jetstream.Msg
	name    string
	gateway string          // the subject for its requests
	worker  context.Context // ends with the call of Work
}

func (q *Queue) deliver(ctx context.Context, h pipestream.Handler, msg jetstream.Msg) {
	path := strings.TrimPrefix(msg.Subject(), q.blobs.Subject("work", ""))
	d := &delivery{Queue: q, worker: ctx, msg: msg, name: path[strings.LastIndexByte(path, '.')+1:], gateway: q.blobs.Subject("gateway", path)}
	ctx, cancel := context.WithCancelCause(ctx)
	var watchers sync.WaitGroup
	// Most jobs are over before either is due.
	watchers.Add(1)
	watch := time.AfterFunc(min(askInterval, d.beat()), func() {
		defer watchers.Done()
		watchers.Go(func() { d.keepAlive(ctx) })
		cancel(d.watchGateway(ctx))
	})

	err := d.ask(ctx, nats.NewMsg(d.gateway), 0)
	if err == nil {
		err = d.process(ctx, h)
	}
	if cancel(err); watch.Stop() {
		watchers.Done()
	}
	watchers.Wait()
	// If one of these is lost, the job comes again, and is found unwanted.
	if err != nil && !errors.Is(err, errUnwanted) {
		_ = msg.Nak()
		return
	}
	_ = msg.Ack()
	q.blobs.Release(ctx, msg.Headers())
}

func (d *delivery) beat() time.Duration { return d.consumer.CachedInfo().Config.AckWait / 4 }

func (d *delivery) keepAlive(ctx context.Context) {
	for tick := time.Tick(d.beat()); ctx.Err() == nil; {
		_ = d.msg.InProgress() // the next may get through
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

func (d *delivery) watchGateway(ctx context.Context) error {
	for {
		if err := d.ask(ctx, nats.NewMsg(d.gateway), gatewayGrace); err != nil {
			return err
		}
		select {
		case <-time.After(askInterval):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// ask fails with errUnwanted if the gateway says no, or is missing for longer than grace.
// While it is this end that is cut off, it waits.
func (d *delivery) ask(ctx context.Context, msg *nats.Msg, grace time.Duration) error {
	conn, waits := d.blobs.JS.Conn(), backoff.Backoff{Min: 50 * time.Millisecond, Max: 500 * time.Millisecond}
	for deadline := time.Now().Add(grace); ; {
		attempt, cancel := context.WithTimeout(ctx, gatewayGrace)
		answer, err := conn.RequestMsgWithContext(attempt, msg)
		switch cancel(); {
		case err == nil && string(answer.Data) == taken:
			return nil
		case err == nil, errors.Is(err, nats.ErrNoResponders) && !time.Now().Before(deadline):
			return errUnwanted
		case conn.IsClosed():
			return err
		case !errors.Is(err, nats.ErrNoResponders):
			deadline = time.Now().Add(grace)
		}
		if err := waits.Wait(ctx); err != nil {
			return err
		}
	}
}

// process returns nil once the gateway has the outcome.
func (d *delivery) process(ctx context.Context, h pipestream.Handler) error {
	result := d.spool.NewBuffer()
	defer result.Close()
	var o outcome
	if meta, err := d.msg.Metadata(); err == nil && meta.NumDelivered > uint64(d.opts.MaxDeliveries) {
		o = outcomeOf(d.giveUp(ctx))
	} else {
		o = d.run(ctx, h, result)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	id := rand.Text()
	reply, err := d.packOutcome(ctx, id, o, result)
	if err != nil && ctx.Err() == nil {
		reply, err = d.packOutcome(ctx, id, outcomeOf(brokerFault(ctx, err)), result)
	}
	if err != nil {
		return err
	}
	reply.Header.Set(headerDelivery, id)
	// Once the gateway has it, the job is unwanted, and that must not be taken for a refusal.
	err = d.ask(d.worker, reply, gatewayGrace)
	if errors.Is(err, errUnwanted) {
		d.blobs.Release(ctx, reply.Header)
	}
	return err
}

func (d *delivery) packOutcome(ctx context.Context, name string, o outcome, result *spool.Buffer) (*nats.Msg, error) {
	head, err := json.Marshal(o)
	if err != nil {
		return nil, err
	}
	body := result.Reader()
	if o.Result == nil {
		body = io.NewSectionReader(result, 0, 0)
	}
	return d.pack(ctx, d.gateway, name, head, body)
}

func (d *delivery) run(ctx context.Context, h pipestream.Handler, result *spool.Buffer) outcome {
	payload := d.spool.NewBuffer()
	defer payload.Close()
	e, err := d.load(ctx, d.msg.Headers(), d.msg.Data(), payload)
	if errors.Is(err, spool.ErrFull) {
		return outcomeOf(err)
	} else if err != nil {
		return outcomeOf(brokerFault(ctx, err))
	}
	if parent, ok := e.Lookup("traceparent"); ok {
		state, _ := e.Lookup("tracestate")
		ctx = pipestream.WithTrace(ctx, pipestream.Trace{Parent: parent, State: state})
	}

	return runHandler(ctx, h, e, result, d.blobs.Log)
}

// runHandler returns how h ends for e, and writes its result to result. It runs h on a
// goroutine of its own, so that even a runtime.Goexit fails only this part.
func runHandler(ctx context.Context, h pipestream.Handler, e *pipestream.Entity, result io.Writer, log *slog.Logger) outcome {
	var o outcome
	// The methods of the Handler's error are the application's code too.
	err := guard.Isolate("the handler", func() error {
		var err error
		o, err = callHandler(ctx, h, e, result)
		if crash, ok := errors.AsType[*guard.PanicError](err); ok {
			return crash
		}
		if err != nil {
			o = outcomeOf(err)
		}
		return nil
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		log.Error("pipenats: panic", "value", crash.Value, "stack", string(crash.Stack))
		return outcomeOf(errPanicked)
	}
	return o
}

func callHandler(ctx context.Context, h pipestream.Handler, e *pipestream.Entity, result io.Writer) (outcome, error) {
	out := &notingWriter{dst: result}
	w := pipestream.NewResultWriter(out)
	err := h.ServeEntity(ctx, w, e)
	err = cmp.Or(err, out.err)
	if y, ok := errors.AsType[*pipestream.Yield](err); ok && y.Until != nil {
		err = waitOut(ctx, *y)
	}
	switch {
	case err != nil:
		return outcome{}, err
	case out.written:
		w.Header.Policy = nil
		return outcome{Result: &w.Header}, nil
	}
	return outcome{}, nil
}

// load returns the entity of a job, with its payload in a buffer.
func (q *Queue) load(ctx context.Context, header nats.Header, data []byte, payload *spool.Buffer) (*pipestream.Entity, error) {
	r := q.blobs.Unpack(ctx, header, data)
	j, err := readHead[job](r)
	if err == nil {
		_, err = io.Copy(payload, r)
	}
	if err != nil {
		return nil, err
	}
	return j.entity(payload.Reader())
}

// waitOut returns a Yield that the gateway ends at once.
func waitOut(ctx context.Context, y pipestream.Yield) error {
	var after <-chan time.Time
	if y.After > 0 {
		after = time.After(y.After)
	}
	select {
	case <-y.Until:
	case <-after:
	case <-ctx.Done():
	}
	y.After, y.Until = time.Nanosecond, nil
	return &y
}

// A notingWriter tells an empty result from none.
type notingWriter struct {
	dst     io.Writer
	written bool
	err     error
}

func (w *notingWriter) Write(p []byte) (n int, err error) {
	w.written = true
	n, w.err = w.dst.Write(p)
	return n, w.err
}
