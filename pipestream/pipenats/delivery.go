package pipenats

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

const (
	// askInterval is how often a worker asks whether a job under way is still wanted.
	askInterval = time.Second
	// gatewayGrace is how long the gateway of a job under way may be missing, as it is while it reconnects.
	gatewayGrace = 5 * time.Second
	// renewalsPerTerm is how often a job or a lease is renewed in the time after which it would be lost.
	renewalsPerTerm = 4
)

// A delivery is one job at one worker.
//
// One goroutine runs it from start to end. A job that takes long gets two more: one keeps
// it from being delivered again, and one watches its gateway. They share only these
// fields, which do not change, so there is no lock.
type delivery struct {
	queue   *Queue
	handler pipestream.Handler
	msg     jetstream.Msg
	name    string // the job's
	gateway string // the subject for requests about the job
	line    gatewayLine
}

func newDelivery(q *Queue, h pipestream.Handler, msg jetstream.Msg) *delivery {
	// The path is GATEWAY.JOB.
	path := strings.TrimPrefix(msg.Subject(), q.blobs.Subject("work", ""))
	gatewayID, _, _ := strings.Cut(path, ".")
	return &delivery{
		queue:   q,
		handler: h,
		msg:     msg,
		name:    path[strings.LastIndexByte(path, '.')+1:],
		gateway: q.blobs.Subject("gateway", path),
		line: gatewayLine{
			broker:   q.blobs.Broker,
			silences: &q.silences,
			id:       gatewayID,
			limit:    q.consumer.CachedInfo().Config.AckWait,
		},
	}
}

// run does the job, and then removes it from the queue or gives it back. workerCtx ends with the call of Work.
// The error says why the job was given back.
func (d *delivery) run(workerCtx context.Context) error {
	// jobCtx also ends if the gateway stops wanting the job.
	jobCtx, cancel := context.WithCancelCause(workerCtx)
	waitForWatchers := d.watch(jobCtx, cancel)
	err := d.process(workerCtx, jobCtx)
	cancel(err)
	waitForWatchers()

	// If a Nak or an Ack is lost, the job comes again after AckWait. One that is done is then found unwanted.
	if err != nil && !errors.Is(err, errUnwanted) {
		_ = d.msg.Nak()
		return err
	}
	_ = d.msg.Ack()
	d.queue.blobs.Release(workerCtx, d.msg.Headers())
	return nil
}

// watch keeps the job with this worker until ctx ends, and calls cancel if the gateway stops
// wanting it. Call the function that it returns once ctx has ended, to wait for its goroutines.
func (d *delivery) watch(ctx context.Context, cancel context.CancelCauseFunc) (wait func()) {
	// Most jobs are over before either watcher has anything to do, so a timer starts the two.
	var watchers sync.WaitGroup
	watchers.Add(1)
	timer := time.AfterFunc(min(askInterval, d.keepAliveInterval()), func() {
		defer watchers.Done()
		watchers.Go(func() { d.keepAlive(ctx) })
		err := d.watchGateway(ctx)
		cancel(err)
	})
	return func() {
		neverStarted := timer.Stop()
		if neverStarted {
			watchers.Done()
		}
		watchers.Wait()
	}
}

// keepAliveInterval goes by the consumer's AckWait, which another process may have chosen.
func (d *delivery) keepAliveInterval() time.Duration {
	return d.queue.consumer.CachedInfo().Config.AckWait / renewalsPerTerm
}

// keepAlive tells the broker that the job is in progress, until ctx ends.
func (d *delivery) keepAlive(ctx context.Context) {
	ticks := time.Tick(d.keepAliveInterval())
	for ctx.Err() == nil {
		_ = d.msg.InProgress() // the next may get through
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

// watchGateway waits until the job should be given up, and returns why.
func (d *delivery) watchGateway(ctx context.Context) error {
	for {
		if err := d.checkWanted(ctx, gatewayGrace); err != nil {
			return err
		}
		select {
		case <-time.After(askInterval):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// checkWanted fails with errUnwanted if the gateway no longer awaits the job, or is missing for longer than grace.
func (d *delivery) checkWanted(ctx context.Context, grace time.Duration) error {
	return askGateway(ctx, d.line, nats.NewMsg(d.gateway), grace)
}

// process finds the job's outcome, and returns nil once the gateway has taken that.
func (d *delivery) process(workerCtx, jobCtx context.Context) error {
	// A job that has not begun gets no grace. If its gateway is only reconnecting, the audit queues it again.
	if err := d.checkWanted(jobCtx, 0); err != nil {
		return err
	}

	result := d.queue.spool.NewBuffer()
	defer result.Close()
	o, err := d.findOutcome(jobCtx, result)
	if jobCtx.Err() != nil {
		return context.Cause(jobCtx)
	}
	if err != nil {
		return err
	}
	reply, err := d.packReply(jobCtx, o, result)
	if err != nil {
		return err
	}

	// A gateway that has taken the outcome no longer wants the job, which can end jobCtx
	// before its answer is here. That is no refusal, so this request goes by workerCtx.
	err = askGateway(workerCtx, d.line, reply, gatewayGrace)
	if errors.Is(err, errUnwanted) {
		d.queue.blobs.Release(jobCtx, reply.Header)
	}
	return err
}

// findOutcome runs the Handler, which writes to result, unless the job has used up its deliveries.
// It fails with errUnwanted if the payload has expired in the queue, so that the gateway queues it again.
func (d *delivery) findOutcome(ctx context.Context, result io.Writer) (outcome, error) {
	if d.deliveredTooOften() {
		return outcomeOf(d.giveUp(ctx)), nil
	}

	payload := d.queue.spool.NewBuffer()
	defer payload.Close()
	waitedLong := d.waitedHalfOfMaxAge()
	e, err := d.queue.unpackEntity(ctx, d.msg.Headers(), d.msg.Data(), payload)
	if errors.Is(err, spool.ErrFull) {
		return outcomeOf(err), nil
	}
	if errors.Is(err, broker.ErrMissing) && waitedLong {
		return outcome{}, errUnwanted
	}
	if err != nil {
		return outcomeOf(brokerError(ctx, err)), nil
	}

	if parent, ok := e.Lookup("traceparent"); ok {
		state, _ := e.Lookup("tracestate")
		ctx = pipestream.WithTrace(ctx, pipestream.Trace{Parent: parent, State: state})
	}
	return runHandler(ctx, d.handler, e, result, d.queue.blobs.Log), nil
}

// waitedHalfOfMaxAge reports whether the wait in the queue has used up much of a stored payload's life.
// If a payload expires although it has not, then queueing it again would not help.
func (d *delivery) waitedHalfOfMaxAge() bool {
	maxAge := d.queue.blobs.MaxAge()
	meta, err := d.msg.Metadata()
	return err == nil && maxAge > 0 && time.Since(meta.Timestamp) > maxAge/2
}

func (d *delivery) deliveredTooOften() bool {
	meta, err := d.msg.Metadata()
	return err == nil && meta.NumDelivered > uint64(d.queue.opts.MaxDeliveries)
}

// packReply returns the request that takes an outcome to the gateway. If the broker
// cannot store the result, the request has that failure as its outcome.
func (d *delivery) packReply(ctx context.Context, o outcome, result *spool.Buffer) (*nats.Msg, error) {
	deliveryID := rand.Text()
	reply, err := d.packOutcome(ctx, deliveryID, o, result)
	if err != nil && ctx.Err() == nil {
		failed := outcomeOf(brokerError(ctx, err))
		reply, err = d.packOutcome(ctx, deliveryID, failed, result)
	}
	if err != nil {
		return nil, err
	}
	reply.Header.Set(headerDelivery, deliveryID)
	return reply, nil
}

// packOutcome leaves out what is in result, unless the outcome says that there is a result.
func (d *delivery) packOutcome(ctx context.Context, objectName string, o outcome, result *spool.Buffer) (*nats.Msg, error) {
	head, err := json.Marshal(o)
	if err != nil {
		return nil, err
	}
	var size int64
	if o.Result != nil {
		size = result.Len()
	}
	return d.queue.pack(ctx, d.gateway, objectName, head, io.NewSectionReader(result, 0, size))
}
