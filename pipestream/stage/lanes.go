package stage

import (
	"context"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
)

// lanes bound the parts of one entity that run at once, over a parallel Parse and all those behind it.
//
// Each Parse may always run one part, on the lane of the part that it is splitting. So none waits
// for a lane that only a Parse in front of it can give back. Each further part takes a spare lane.
type lanes struct {
	// yielding is held while the sender is shown the yield of a part.
	yielding fifo.Mutex

	mu      sync.Mutex // guards the fields below, and each laneUser
	spares  int        // counts the spare lanes that are taken
	changed chan struct{}
}

type lanesKey struct{}

// lanesOf returns the lanes of the parallel Parse that is in front, or nil.
func lanesOf(ctx context.Context) *lanes {
	shared, _ := ctx.Value(lanesKey{}).(*lanes)
	return shared
}

// A laneUser is one Parse at work on one entity.
type laneUser struct {
	*lanes
	parallel int
	running  int
}

// joinLanes returns a user of the context's lanes, and a context that has them.
func joinLanes(ctx context.Context, parallel int) (context.Context, *laneUser) {
	shared := lanesOf(ctx)
	if shared == nil {
		shared = &lanes{yielding: fifo.NewMutex()}
		ctx = context.WithValue(ctx, lanesKey{}, shared)
	}
	return ctx, &laneUser{lanes: shared, parallel: parallel}
}

// tryTake takes a lane and returns nil, or returns a channel that is closed when one is given back.
func (u *laneUser) tryTake() <-chan struct{} {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.running > 0 {
		if u.spares >= u.parallel-1 {
			if u.changed == nil {
				u.changed = make(chan struct{})
			}
			return u.changed
		}
		u.spares++
	}
	u.running++
	return nil
}

func (u *laneUser) release() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.running--
	if u.running > 0 {
		u.spares--
	}
	if u.changed != nil {
		close(u.changed)
		u.changed = nil
	}
}
