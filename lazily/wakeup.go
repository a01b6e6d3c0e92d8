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
