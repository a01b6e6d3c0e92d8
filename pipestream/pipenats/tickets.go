package pipenats

import (
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// A ticket is a job whose outcome a gateway awaits.
type ticket struct {
	name string
	// outcome gets the worker's message, or nil once err is set. Only the call that takes
	// the ticket out of its table sends, so there is at most one send and it never blocks.
	outcome chan *nats.Msg
	err     error // why no outcome will come

	// The table's mu guards these.
	published bool      // the job should be in the work stream
	asked     time.Time // when a worker last asked about the job
}

// hasOutcome reports whether a receive from t.outcome would succeed at once. It is for the ticket's owner alone.
func (t *ticket) hasOutcome() bool { return len(t.outcome) > 0 }

// A ticketTable has the jobs that a gateway awaits. Three kinds of goroutine share it: each call
// of ServeEntity owns a ticket, the subscription hands out outcomes, and the audit finds lost jobs.
//
// Its zero value is empty. Its lock is never held across the network, or with another.
type ticketTable struct {
	mu       sync.Mutex
	byName   map[string]*ticket
	receipts receipts
}

// add starts to await a job.
func (tt *ticketTable) add(name string) *ticket {
	t := &ticket{name: name, outcome: make(chan *nats.Msg, 1)}
	tt.mu.Lock()
	defer tt.mu.Unlock()
	if tt.byName == nil {
		tt.byName = map[string]*ticket{}
	}
	tt.byName[name] = t
	return t
}

// markPublished lets the audit look for the ticket's job in the work stream.
func (tt *ticketTable) markPublished(t *ticket) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	t.published = true
}

// remove stops awaiting a job. It returns an outcome that has come and was not received, or nil.
func (tt *ticketTable) remove(t *ticket) *nats.Msg {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	delete(tt.byName, t.name)
	select {
	case late := <-t.outcome:
		return late
	default:
		return nil
	}
}

// awaits tells a worker whether a job is still wanted.
func (tt *ticketTable) awaits(name string) bool {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	t := tt.byName[name]
	if t == nil {
		return false
	}
	t.asked = time.Now()
	return true
}

// complete gives a job the outcome of one delivery. It reports whether that outcome
// has been taken, by this call or by an earlier one.
func (tt *ticketTable) complete(name, deliveryID string, outcome *nats.Msg) bool {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	t := tt.byName[name]
	if t == nil {
		return tt.receipts.has(deliveryID)
	}
	delete(tt.byName, name)
	tt.receipts.add(deliveryID)
	t.outcome <- outcome
	return true
}

// published returns the tickets whose jobs should be in the work stream.
func (tt *ticketTable) published() []*ticket {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	var tickets []*ticket
	for _, t := range tt.byName {
		if t.published {
			tickets = append(tickets, t)
		}
	}
	return tickets
}

// markLost fails a ticket whose job has left the stream with errJobLost, unless a
// worker is still at it, as happens if the job takes longer than the stream's MaxAge.
func (tt *ticketTable) markLost(t *ticket) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	if time.Since(t.asked) >= gatewayGrace {
		tt.failLocked(t, errJobLost)
	}
}

// fail tells the tickets' owners why no outcome will come.
func (tt *ticketTable) fail(tickets []*ticket, err error) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	for _, t := range tickets {
		tt.failLocked(t, err)
	}
}

// failLocked does nothing if the job has ended meanwhile.
func (tt *ticketTable) failLocked(t *ticket, err error) {
	if tt.byName[t.name] != t {
		return
	}
	delete(tt.byName, t.name)
	t.err = err
	t.outcome <- nil
}

// receiptTime is the least time for which a receipt is kept.
const receiptTime = 30 * time.Second

// receipts are the IDs of the deliveries whose outcomes were taken lately. A worker that
// missed the answer sends its outcome again, and would delete its result if that were refused.
//
// They are kept in two generations, so that old ones go without a scan.
type receipts struct {
	current  map[string]bool
	previous map[string]bool
	since    time.Time // when current was started
}

func (r *receipts) add(deliveryID string) {
	if time.Since(r.since) > receiptTime {
		r.previous = r.current
		r.current = map[string]bool{}
		r.since = time.Now()
	}
	r.current[deliveryID] = true
}

func (r *receipts) has(deliveryID string) bool {
	return r.current[deliveryID] || r.previous[deliveryID]
}
