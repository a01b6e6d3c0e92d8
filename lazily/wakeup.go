package lazily

// A wakeup tells one goroutine that there is work for it. A signal that comes while that
// goroutine is busy is kept for its next wait, and further ones merge with it.
type wakeup chan struct{}

func newWakeup() wakeup { return make(wakeup, 1) }

// signal never blocks.
func (w wakeup) signal() {
	select {
	case w <- struct{}{}:
	default: // A signal is pending already.
	}
}

// An event wakes all the goroutines that wait for one kind of change, and costs nothing while
// none does. The zero value is ready. It needs the lock that guards what changes.
type event struct {
	happened chan struct{}
}

// next returns a channel that the next broadcast closes.
func (e *event) next() <-chan struct{} {
	if e.happened == nil {
		e.happened = make(chan struct{})
	}
	return e.happened
}

func (e *event) broadcast() {
	if e.happened == nil {
		return
	}
	close(e.happened)
	e.happened = nil
}
