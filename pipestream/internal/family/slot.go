package family

import (
	"context"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
)

// A Slot shares an entity's place among the handlers between the goroutines that work
// on the entity. The place is given up while all of them wait. A nil Slot does nothing.
type Slot struct {
	job Job

	// regaining is held by the one goroutine that waits for the place.
	regaining fifo.Mutex

	mu      sync.Mutex // guards the fields below; taken before the connection's lock
	working int
	held    bool
}

// NewSlot returns the Slot of a job that has its place, and one goroutine at work.
func NewSlot(job Job) *Slot {
	return &Slot{job: job, regaining: fifo.NewMutex(), working: 1, held: true}
}

// Fork counts one more goroutine, which the caller is about to start. That one ends with Leave.
func (s *Slot) Fork() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.working++
}

// Leave says that the calling goroutine stops working, for a while or for good.
func (s *Slot) Leave() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.working--
	if s.working == 0 && s.held {
		s.held = false
		s.job.ReleaseSlot()
	}
}

// Return undoes Leave, and waits for the place if that was given up. After
// an error the caller counts as working, and should only unwind.
func (s *Slot) Return(ctx context.Context) error {
	if s == nil {
		return nil
	}
	s.Fork()
	if s.isHeld() {
		return nil
	}

	if err := s.regaining.Lock(ctx); err != nil {
		return err
	}
	defer s.regaining.Unlock()
	if s.isHeld() {
		return nil
	}
	if err := s.job.RegainSlot(ctx); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = true
	return nil
}

func (s *Slot) isHeld() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held
}
