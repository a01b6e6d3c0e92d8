package subprocess

import (
	"bufio"
	"context"
	"io"
	"sync"

	"github.com/triwire/triwire/pipestream/stage"
)

// An exchange is one batch on its way through a process. One goroutine writes the parts while
// the process's own reads the answers, so neither pipe can fill and stop the other.
type exchange struct {
	process *process
	parts   []part
	done    chan struct{} // is closed once every part is finished

	mu       sync.Mutex // guards the fields below, and each part's failure
	sent     int        // the parts that have been written whole
	answered int
	finished int // the parts that have been both, and so are Done
}

// A part is an Item in an exchange.
type part struct {
	item    *stage.Item
	line    []byte
	start   int64 // where line is in the process's input
	failure error // as the command has reported it
}

// serve takes items through p. If p fails, it returns those that p has not read and another process should have.
// It calls onStarted, perhaps more than once, when p is past its loading.
func (p *process) serve(items []*stage.Item, onStarted func()) (unread []*stage.Item) {
	x := newExchange(p, items)
	if len(x.parts) == 0 {
		return nil
	}
	p.current.Store(x)

	var writer sync.WaitGroup
	writer.Go(func() {
		if err := x.writeParts(); err != nil {
			p.fail(err)
		}
	})
	if isDone := x.watch(onStarted); !isDone {
		<-p.ended
	}
	writer.Wait()

	unread = x.settle()
	p.answers = x.answered
	p.hasRun = true
	return unread
}

// newExchange leaves out the parts that nobody waits for any more.
func newExchange(p *process, items []*stage.Item) *exchange {
	x := &exchange{process: p, done: make(chan struct{})}
	for _, item := range items {
		if err := context.Cause(item.Context()); err != nil {
			item.Done(err)
			continue
		}
		callOf(item).holder.Store(p)
		x.parts = append(x.parts, part{item: item})
	}

	offset := p.input.written.Load()
	for i := range x.parts {
		part := &x.parts[i]
		part.line = requestLine(part.item.Entity, len(x.parts)-1-i)
		part.start = offset
		offset += int64(len(part.line)) + part.item.Size
	}
	return x
}

func (x *exchange) writeParts() error {
	input := x.process.input
	for i := range x.parts {
		item := x.parts[i].item
		if _, err := input.Write(x.parts[i].line); err != nil {
			return err
		}
		// A section starts afresh, whatever another process has had of the payload.
		payload := io.NewSectionReader(item.Body.(io.ReaderAt), 0, item.Size)
		if _, err := io.CopyN(input, payload, item.Size); err != nil {
			return err
		}

		x.mu.Lock()
		x.sent++
		x.finishLocked()
		x.mu.Unlock()
	}
	return nil
}

// readAnswer reads the answer that is due. Only the process's reader calls it, and changes answered.
func (x *exchange) readAnswer(r *bufio.Reader) error {
	part := &x.parts[x.answered]
	isLast := x.answered == len(x.parts)-1
	failure, err := readAnswer(r, part.item.Result)
	if err != nil {
		return err
	}
	if err := checkSurplus(r, isLast); err != nil {
		return err
	}
	if isLast {
		x.process.current.Store(nil)
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	part.failure = failure
	x.answered++
	x.finishLocked()
	return nil
}

// finishLocked ends the parts that have been both sent and answered. A command may
// answer before it has read the payload, which ending the part would free.
func (x *exchange) finishLocked() {
	for x.finished < min(x.sent, x.answered) {
		part := &x.parts[x.finished]
		part.item.Done(part.failure)
		x.finished++
		if x.finished == len(x.parts) {
			close(x.done)
		}
	}
}

// settle ends the parts that a process has left behind, and returns those that it has not read.
// Nothing else uses the exchange by then.
func (x *exchange) settle() (unread []*stage.Item) {
	p := x.process
	for i := x.finished; i < len(x.parts); i++ {
		part := &x.parts[i]
		// A new process that reads nothing cannot start, so neither could the next.
		mayGoOn := part.start >= p.consumed && (p.hasRun || i > 0 && p.consumed > 0)
		switch {
		case i < x.answered:
			part.item.Done(part.failure)
		case mayGoOn:
			unread = append(unread, part.item)
		default:
			part.item.Done(p.err)
		}
	}
	return unread
}
