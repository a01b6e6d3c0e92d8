package wait

import "container/heap"

// A Queue holds the waiters that lack one thing, oldest first. It is a heap, since
// a waiter that comes from another Queue keeps its age. The zero value is empty.
type Queue struct {
	waiters indexed
}

// Len returns the number of waiters. The mutex must be held.
func (q *Queue) Len() int { return q.waiters.Len() }

func (q *Queue) oldest() *waiter { return q.waiters.byTicket[0] }

func (q *Queue) add(w *waiter) {
	w.queue = q
	w.index = q.Len()
	heap.Push(&q.waiters, w)
}

func (q *Queue) remove(w *waiter) {
	heap.Remove(&q.waiters, w.index)
	w.queue = nil
}

// byTicket is a heap.Interface that has the oldest waiter first.
type byTicket []*waiter

func (h byTicket) Len() int           { return len(h) }
func (h byTicket) Less(i, j int) bool { return h[i].ticket < h[j].ticket }
func (h byTicket) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *byTicket) Push(w any)        { *h = append(*h, w.(*waiter)) }

func (h *byTicket) Pop() any {
	last := len(*h) - 1
	w := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return w
}

// indexed is byTicket for waiters that know their place, so that any can be removed.
type indexed struct{ byTicket }

func (h *indexed) Swap(i, j int) {
	h.byTicket.Swap(i, j)
	h.byTicket[i].index = i
	h.byTicket[j].index = j
}
