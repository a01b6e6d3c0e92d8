package slowlink

import "time"

// A packet is anything that crosses a wire. Its functions are called with the Link's mutex held.
type packet struct {
	size    int
	sent    func() // may be nil
	arrived func()
}

// A wire is one direction of a Link. It sends one packet at a time, and keeps their order.
type wire struct {
	link *Link

	waiting      []packet
	waitingBytes int
	sending      bool
	inFlight     []packet
}

// sendLocked queues a packet.
func (w *wire) sendLocked(p packet) {
	w.waiting = append(w.waiting, p)
	w.waitingBytes += p.size
	w.startLocked(time.Now())
}

// startLocked begins to send the next packet, if the wire is free. The time is counted
// from start, so that a timer which fires late does not lower the rate.
func (w *wire) startLocked(start time.Time) {
	if w.sending || w.link.stalled || len(w.waiting) == 0 {
		return
	}
	p := w.waiting[0]
	w.waiting = w.waiting[1:]
	w.waitingBytes -= p.size
	w.sending = true

	end := start
	if rate := w.link.config.Rate; rate > 0 {
		end = start.Add(time.Duration(p.size) * time.Second / time.Duration(rate))
	}
	time.AfterFunc(time.Until(end), func() { w.finish(p, end) })
}

// finish puts a packet that has been sent in flight, and starts the next.
func (w *wire) finish(p packet, end time.Time) {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()

	w.inFlight = append(w.inFlight, p)
	time.AfterFunc(time.Until(end.Add(w.link.config.Delay)), w.deliver)

	if p.sent != nil {
		p.sent()
	}
	w.sending = false
	w.startLocked(end)
}

// deliver hands over the oldest packet in flight. Each packet has a timer that calls it,
// but timers that are due together fire in any order.
func (w *wire) deliver() {
	w.link.mu.Lock()
	defer w.link.mu.Unlock()
	p := w.inFlight[0]
	w.inFlight = w.inFlight[1:]
	p.arrived()
}
