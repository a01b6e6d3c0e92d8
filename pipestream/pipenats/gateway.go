package pipenats

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// A job waits on the subject work.GATEWAY.JOB. Its worker makes requests to gateway.GATEWAY.JOB:
// empty ones to ask whether it is still wanted, and then its outcome. The answer is taken or not.
//
// So only the gateway knows what is wanted, and outcomes need no stream. A worker drops a
// job whose gateway it cannot find, and a gateway queues again one that is gone without an outcome.
const (
	taken         = "yes"
	auditInterval = 2 * time.Second
)

// A ticket is a job whose outcome is awaited.
type ticket struct {
	queued  bool
	outcome chan *nats.Msg // gets nil if the job is gone
}

// ServeEntity has a worker process the entity. It waits for as long as it takes one to come.
func (q *Queue) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	body, release, err := family.PoolOf[*pipestream.ResultWriter, *pipestream.Entity](ctx).Whole(e.Body)
	if err != nil {
		return err
	}
	defer release()
	head, err := json.Marshal(jobOf(e))
	if err != nil {
		return err
	}
	ctx, cancel := q.bind(ctx)
	defer cancel(nil)
	for {
		reply, err := q.submit(ctx, head, body)
		if err != nil {
			return brokerFault(ctx, err)
		}
		if reply != nil {
			return q.finish(ctx, w, reply)
		}
		q.blobs.Log.Info("pipenats: a part is queued again, since its outcome was lost")
	}
}

func brokerFault(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return &pipestream.Error{Code: pipestream.CodeInternal, Reason: "the work queue: " + err.Error(), Err: err}
}

// submit returns nil if the job was lost. Each has a random name, and not the entity's
// ID, which comes again and would be taken for a duplicate.
func (q *Queue) submit(ctx context.Context, head []byte, body *io.SectionReader) (reply *nats.Msg, err error) {
	name, t := rand.Text(), &ticket{outcome: make(chan *nats.Msg, 1)}
	msg, err := q.pack(ctx, q.blobs.Subject("work", q.id, name), name, head, body)
	if err != nil {
		return nil, err
	}
	q.locked(func() { q.waiting[name] = t })
	err = q.blobs.Retry(ctx, func(ctx context.Context) error {
		if len(t.outcome) > 0 { // only the broker's answer was lost
			return nil
		}
		_, err := q.blobs.JS.PublishMsg(ctx, msg, jetstream.WithMsgID(name), jetstream.WithRetryAttempts(0))
		return err
	})
	if q.locked(func() { t.queued = true }); err == nil {
		select {
		case reply = <-t.outcome:
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	if reply == nil {
		q.withdraw(ctx, name, t, msg)
	}
	return reply, err
}

func (q *Queue) withdraw(ctx context.Context, name string, t *ticket, msg *nats.Msg) {
	q.locked(func() { delete(q.waiting, name) })
	if len(t.outcome) > 0 {
		if late := <-t.outcome; late != nil { // the worker deals with the job
			q.blobs.Release(ctx, late.Header)
			return
		}
	}
	q.blobs.CleanUp(ctx, func(ctx context.Context) error { return q.work.Purge(ctx, jetstream.WithPurgeSubject(msg.Subject)) })
	q.blobs.Release(ctx, msg.Header)
}

func (q *Queue) finish(ctx context.Context, w *pipestream.ResultWriter, reply *nats.Msg) error {
	defer q.blobs.Release(ctx, reply.Header)
	r := q.blobs.Unpack(ctx, reply.Header, reply.Data)
	o, err := readHead[outcome](r)
	if err != nil {
		return brokerFault(ctx, err)
	}
	return o.replay(w, r)
}

func (q *Queue) locked(f func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f()
}

// listen answers workers until the Queue is closed.
func (q *Queue) listen() error {
	prefix, recent := q.blobs.Subject("gateway", q.id, ""), new(receipts)
	sub, err := q.blobs.JS.Conn().Subscribe(prefix+"*", func(msg *nats.Msg) {
		name, delivery := strings.TrimPrefix(msg.Subject, prefix), msg.Header.Get(headerDelivery)
		var answer []byte
		q.locked(func() {
			t := q.waiting[name]
			if t != nil && delivery != "" {
				delete(q.waiting, name)
				recent.add(delivery)
				t.outcome <- msg
			}
			if t != nil || recent.has(delivery) {
				answer = []byte(taken)
			}
		})
		_ = msg.Respond(answer) // the worker asks again
	})
	if err != nil {
		return err
	}
	q.others.Go(func() {
		defer sub.Unsubscribe() //nolint:errcheck // it fails only if the connection is closed
		for tick := time.Tick(auditInterval); q.closed.Err() == nil; {
			select {
			case <-tick:
				q.audit()
			case <-q.closed.Done():
			}
		}
	})
	return nil
}

// headerDelivery marks an outcome, and tells it from those of other workers that ran the same job.
const headerDelivery = "Triwire-Delivery"

// receipts are the outcomes that were taken lately. A worker that did not hear so sends its own again, and
// would delete its result if that were refused.
type receipts struct {
	current, previous map[string]bool
	since             time.Time
}

func (r *receipts) add(delivery string) {
	if time.Since(r.since) > 30*time.Second {
		r.current, r.previous, r.since = map[string]bool{}, r.current, time.Now()
	}
	r.current[delivery] = true
}

func (r *receipts) has(delivery string) bool { return r.current[delivery] || r.previous[delivery] }

// audit finds the jobs that have left the stream. A worker's outcome comes before its
// acknowledgement, so one that is still awaited afterwards has none.
func (q *Queue) audit() {
	queued := map[string]*ticket{}
	q.locked(func() {
		maps.Copy(queued, q.waiting)
		maps.DeleteFunc(queued, func(_ string, t *ticket) bool { return !t.queued })
	})
	if len(queued) == 0 {
		return
	}
	// After a lasting fault no job is found, and each meets that fault when it is queued again.
	state, _ := q.blobs.Info(q.closed, q.work, q.blobs.Subject("work", q.id, "*"))
	q.locked(func() {
		for name, t := range queued {
			if q.waiting[name] == t && state.Subjects[q.blobs.Subject("work", q.id, name)] == 0 {
				delete(q.waiting, name)
				t.outcome <- nil
			}
		}
	})
}
