package stage

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// bookmarksMagic starts a state that a stage has written. Claims store it, so a new form needs a new number.
const bookmarksMagic = "triwire stage bookmarks 1\n"

// bookmarks are the state of an entity that has paused as a whole for a handler behind a stage.
// All of the stage runs again afterwards, and gives each handler its own stopping point and no other's.
type bookmarks struct {
	// Steps has the last stopping point of each step that has paused. One that has
	// finished since keeps it, or a step that waits for an approval would ask again.
	Steps map[string]stoppingPoint `json:"steps"`
	// Progress, if set, stands for the first parts of a Parse.
	Progress *progress `json:"progress,omitempty"`
}

// bookmarksOf returns the bookmarks with which e was resumed, and reports whether its state had any.
func bookmarksOf(e *entity) (bookmarks, bool) {
	if e.Resumed == nil {
		return bookmarks{}, false
	}
	text, ok := bytes.CutPrefix(e.Resumed.State, []byte(bookmarksMagic))
	if !ok {
		return bookmarks{}, false
	}
	var marks bookmarks
	if err := json.Unmarshal(text, &marks); err != nil {
		return bookmarks{}, false
	}
	return marks, true
}

// at returns where a step has stopped, or nil.
func (b bookmarks) at(step string) *stoppingPoint {
	if at, ok := b.Steps[step]; ok {
		return &at
	}
	return nil
}

// resumedAt returns where a step of the work on e has stopped, or nil. Of a state
// without bookmarks it is not known whose it is, so each step gets that.
func resumedAt(e *entity, step string) *stoppingPoint {
	marks, ok := bookmarksOf(e)
	if !ok {
		return e.Resumed
	}
	return marks.at(step)
}

// bookmark returns the pause of e for that which one of its steps has asked for with err. Any other error stays as it is.
func bookmark(ctx context.Context, e *entity, step string, err error) error {
	if !isPause(err) {
		return err
	}
	marks, _ := bookmarksOf(e)
	return marks.pause(ctx, step, err)
}

// pause returns the yield or deferral in err, with b and the step's stopping point
// for its state. If that would be too large, it returns err.
func (b bookmarks) pause(ctx context.Context, step string, err error) error {
	state, fits := b.encode(ctx, step, stoppingPointOf(err))
	if !fits {
		return err
	}
	return withState(err, state)
}

// encode returns b, with the stopping point of one more step, and reports whether a connection takes it.
func (b bookmarks) encode(ctx context.Context, step string, at stoppingPoint) (state []byte, fits bool) {
	if b.Steps == nil {
		b.Steps = map[string]stoppingPoint{}
	}
	b.Steps[step] = at
	text, err := json.Marshal(b)
	state = append([]byte(bookmarksMagic), text...)
	return state, err == nil && len(state) <= maxHeaderBytes(ctx)
}

// stoppingPointOf returns that of an error for which isPause holds.
func stoppingPointOf(pause error) stoppingPoint {
	if y, ok := errors.AsType[*pipestream.Yield](pause); ok {
		return y.At
	}
	d, _ := errors.AsType[*pipestream.Deferral](pause)
	return d.At
}

// withState returns a copy of the yield or deferral in pause, with another state.
func withState(pause error, state []byte) error {
	if y, ok := errors.AsType[*pipestream.Yield](pause); ok {
		y = new(*y)
		y.At.State = state
		return y
	}
	d, _ := errors.AsType[*pipestream.Deferral](pause)
	d = new(*d)
	d.At.State = state
	return d
}

// maxHeaderBytes returns the connection's bound on a header, and on the state of a stopping point.
func maxHeaderBytes(ctx context.Context) int {
	if job := jobOf(ctx); job != nil {
		return job.Settings().MaxHeaderBytes
	}
	return wire.DefaultMaxHeader
}
