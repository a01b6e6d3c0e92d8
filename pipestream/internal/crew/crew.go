// Package crew runs short tasks on goroutines that are used again. A new goroutine
// has to grow its stack, which for a small entity costs more than hashing it.
package crew

import (
	"sync"
	"time"
)

// idleFor is the longest that a goroutine waits for its next task.
const idleFor = time.Second

// A Crew has no bound: each task starts at once. The zero value is ready to use.
type Crew struct {
	mu     sync.Mutex
	idle   []chan func() // the last has the warmest stack
	timer  *time.Timer   // set while it is due to dismiss them
	closed bool
}

// Go is like the go statement.
func (c *Crew) Go(task func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := len(c.idle); n > 0 {
		c.idle[n-1] <- task
		c.idle = c.idle[:n-1]
		return
	}
	go c.work(task)
}

func (c *Crew) work(task func()) {
	for next := make(chan func(), 1); task != nil; task = <-next {
		if task(); !c.rest(next) {
			return
		}
	}
}

func (c *Crew) rest(next chan func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return false
	}
	if c.idle = append(c.idle, next); c.timer == nil {
		c.timer = time.AfterFunc(idleFor, func() { c.dismiss(false) })
	}
	return true
}

// Close ends the idle goroutines, and each of the others with its task. It does not wait for them.
func (c *Crew) Close() { c.dismiss(true) }

func (c *Crew) dismiss(forGood bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, next := range c.idle {
		close(next)
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	c.idle, c.timer, c.closed = nil, nil, c.closed || forGood
}
