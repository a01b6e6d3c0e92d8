package lazily

import (
	"fmt"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
)

// maxFinishedCalls is how many outcomes a connection keeps, to notice a receipt that contradicts one.
const maxFinishedCalls = 256

// A call is one command on one connection.
type call struct {
	id         string
	generation uint64
	done       chan struct{} // This is closed once the fields below are set.

	final  receipt
	behind bool // The Replica needed a Snapshot when the receipt came, and so may lack the command's Delta.
}

// A callTable matches the receipts of one connection to its calls. The zero value is empty.
// It is safe for concurrent use.
type callTable struct {
	mu       sync.Mutex
	calls    map[string]*call   // The key is a command's ID. This has those in finished too.
	finished fifo.Queue[string] // These are the IDs of calls that are done, oldest first.
	ticket   string             // This is the observer of the latest receipt.
}

// add returns a call that waits for the final receipt of a submit.
func (t *callTable) add(s *submit) *call {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.calls == nil {
		t.calls = make(map[string]*call)
	}
	c := &call{id: s.id, generation: s.generation, done: make(chan struct{})}
	t.calls[c.id] = c
	return c
}

// abandon forgets a call that nobody waits for, unless it has finished.
func (t *callTable) abandon(c *call) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !c.final.outcome.isFinal() {
		delete(t.calls, c.id)
	}
}

func (t *callTable) latestTicket() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ticket
}

// settle ends the calls for which a frame has final receipts. If one of those contradicts
// an earlier one, it ends none, and returns an error that matches ErrInvalid.
func (t *callTable) settle(receipts []receipt, behind bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()

	var settled []*call
	for _, r := range receipts {
		t.ticket = r.observer
		c := t.calls[r.causationID]
		if c == nil || r.generation != c.generation || !r.outcome.isFinal() {
			continue
		}
		if !c.final.outcome.isFinal() {
			c.final = r
			c.behind = behind
			settled = append(settled, c)
			continue
		}
		if r.id != c.final.id && r.outcome != c.final.outcome {
			return invalid(fmt.Errorf("the producer has both applied and rejected the command %q", c.id))
		}
	}

	for _, c := range settled {
		close(c.done)
		t.finished.Push(c.id)
		if t.finished.Len() > maxFinishedCalls {
			oldest := t.finished.Pop()
			delete(t.calls, oldest)
		}
	}
	return nil
}
