package pipenats

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// A job waits on the subject work.GATEWAY.JOB. Its worker makes requests to gateway.GATEWAY.JOB:
// empty ones to ask whether the job is still wanted, and then one with its outcome.
//
// So only the gateway knows what is wanted, and outcomes need no stream. A worker drops a
// job whose gateway it cannot find, and a gateway queues again a job that is gone without an outcome.
const (
	// answerYes says that the job is wanted, or that the outcome is taken. An empty answer says no.
	answerYes = "yes"
	// headerDelivery marks an outcome, and tells it from those of other workers that ran the same job.
	headerDelivery = "Triwire-Delivery"
)

const (
	// auditInterval is how often a gateway looks for jobs that are lost.
	auditInterval = 2 * time.Second
	// defaultGatewayHandlers is high, since a gateway's handler only waits.
	defaultGatewayHandlers = 128
)

// errJobLost says that a job has left the work stream, and no outcome has come.
var errJobLost = errors.New("the job is lost")

// Gateway returns a copy of opts for a Server whose leaves go to the Queue, and whose claims
// are in it. To run stages there too, set the Server's Handler to one that wraps the Queue.
//
// MaxHandlers is how many of a connection's parts are queued or running at once, and defaults to 128.
func (q *Queue) Gateway(opts *pipestream.Options) *pipestream.Options {
	o := option.Copy(opts)
	o.Handler = q
	o.Claims = q.claims
	// With this a worker can yield or defer, although the gateway has read the payload.
	o.VerifyFirst = true
	option.Default(&o.MaxHandlers, defaultGatewayHandlers)
	return &o
}

// ServeEntity has a worker process the entity. It waits for as long as it takes one to come.
func (q *Queue) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	if q.listenErr != nil {
		return brokerError(ctx, q.listenErr)
	}
	pool := family.PoolOf[*pipestream.ResultWriter, *pipestream.Entity](ctx)
	body, release, err := pool.Whole(e.Body)
	if err != nil {
		return err
	}
	defer release()
	head, err := json.Marshal(jobOf(e))
	if err != nil {
		return err
	}

	ctx, cancel := q.untilClosed(ctx)
	defer cancel()
	for {
		reply, err := q.submit(ctx, head, body)
		if err == errJobLost {
			q.blobs.Log.Info("pipenats: a part is queued again, since its outcome was lost")
			continue
		}
		if err != nil {
			return brokerError(ctx, err)
		}
		return q.replayOutcome(ctx, w, reply)
	}
}

// submit queues a job, and returns the message with its outcome. After an error, which
// may be errJobLost, the job has been withdrawn.
func (q *Queue) submit(ctx context.Context, head []byte, body *io.SectionReader) (*nats.Msg, error) {
	// The name is random. An entity's ID comes again, and the broker would take the job for a duplicate.
	name := rand.Text()
	msg, err := q.pack(ctx, q.jobSubject(name), name, head, body)
	if err != nil {
		return nil, err
	}

	t := q.tickets.add(name)
	reply, err := q.publishAndWait(ctx, t, msg)
	if err != nil {
		q.withdraw(ctx, t, msg)
		return nil, err
	}
	return reply, nil
}

// jobSubject returns the subject on which a job of this gateway waits.
func (q *Queue) jobSubject(name string) string {
	return q.blobs.Subject("work", q.id, name)
}

// publishAndWait puts a job in the work stream, and waits until its ticket has an outcome.
func (q *Queue) publishAndWait(ctx context.Context, t *ticket, msg *nats.Msg) (*nats.Msg, error) {
	err := q.blobs.Retry(ctx, func(ctx context.Context) error {
		if t.hasOutcome() {
			return nil // an earlier attempt got through, and only the broker's answer was lost
		}
		_, err := q.blobs.Publish(ctx, q.work, msg, jetstream.WithMsgID(t.name), jetstream.WithRetryAttempts(0))
		return err
	})
	if err != nil {
		return nil, err
	}
	q.tickets.markPublished(t)

	select {
	case reply := <-t.outcome:
		if reply == nil {
			return nil, t.err
		}
		return reply, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// withdraw stops awaiting a job, and removes what the broker has of it.
func (q *Queue) withdraw(ctx context.Context, t *ticket, msg *nats.Msg) {
	if late := q.tickets.remove(t); late != nil {
		// The worker was told that its outcome is taken. So it removes the job, and leaves the result to us.
		q.blobs.Release(ctx, late.Header)
		return
	}
	q.blobs.CleanUp(ctx, func(ctx context.Context) error {
		return q.work.Purge(ctx, jetstream.WithPurgeSubject(msg.Subject))
	})
	q.blobs.Release(ctx, msg.Header)
}

// replayOutcome ends the gateway's handler as the worker's ended, and deletes the stored result.
func (q *Queue) replayOutcome(ctx context.Context, w *pipestream.ResultWriter, reply *nats.Msg) error {
	defer q.blobs.Release(ctx, reply.Header)
	r := q.blobs.Unpack(ctx, reply.Header, reply.Data)
	o, err := readHead[outcome](r)
	if err != nil {
		return brokerError(ctx, err)
	}
	return o.replay(w, r)
}

// listen answers workers, and looks for lost jobs, until the Queue is closed.
func (q *Queue) listen(ctx context.Context) error {
	prefix := q.blobs.Subject("gateway", q.id, "")
	sub, err := q.blobs.Subscribe(ctx, prefix+"*", func(request *nats.Msg) {
		q.answerWorker(strings.TrimPrefix(request.Subject, prefix), request)
	})
	if broker.IsRefusal(err) {
		// The Queue can still be a worker.
		q.listenErr = err
		return nil
	}
	if err != nil {
		return err
	}
	q.auditor.Go(func() {
		q.auditLoop()
		_ = sub.Unsubscribe() // this fails only if the connection is closed
	})
	return nil
}

// answerWorker answers a request about the job with that name. It runs on the
// subscription's goroutine, which all jobs share, and so waits for nothing.
func (q *Queue) answerWorker(name string, request *nats.Msg) {
	var yes bool
	if deliveryID := request.Header.Get(headerDelivery); deliveryID != "" {
		yes = q.tickets.complete(name, deliveryID, request)
	} else {
		yes = q.tickets.awaits(name)
	}

	var answer []byte
	if yes {
		answer = []byte(answerYes)
	}
	q.lastReply.Store(&request.Reply)
	_ = request.Respond(answer) // a worker that gets no answer asks again
}

func (q *Queue) auditLoop() {
	ticker := time.NewTicker(auditInterval)
	defer ticker.Stop()
	refusals := q.blobs.Refusals()
	for q.closed.Err() == nil {
		select {
		case <-ticker.C:
			q.checkAnswers(refusals)
			q.audit()
		case <-q.closed.Done():
			return
		}
	}
}

// checkAnswers fails the jobs if the gateway may not answer workers, since none of them would start.
func (q *Queue) checkAnswers(refusals broker.Refusals) {
	subject := q.lastReply.Swap(nil)
	if subject == nil {
		return
	}
	if err := refusals.OfPublish(*subject); err != nil {
		q.tickets.fail(q.tickets.published(), fmt.Errorf("the answer to a worker: %w", err))
	}
}

// audit finds the jobs that have left the stream. A worker sends its outcome before it
// acknowledges the job, so a job that is gone and still awaited has no outcome.
func (q *Queue) audit() {
	// The tickets are listed before the stream is, or a job published in between would seem lost.
	tickets := q.tickets.published()
	if len(tickets) == 0 {
		return
	}
	state, err := q.blobs.Info(q.closed, q.work, q.jobSubject("*"))
	if broker.IsRefusal(err) {
		// Queued again, the jobs would seem lost again.
		q.tickets.fail(tickets, err)
		return
	}
	// After another lasting fault no job is found, and each meets that fault when it is queued again.
	for _, t := range tickets {
		if state.Subjects[q.jobSubject(t.name)] == 0 {
			q.tickets.markLost(t)
		}
	}
}
