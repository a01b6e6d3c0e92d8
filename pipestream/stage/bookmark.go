package stage

import (
	"bytes"
	"cmp"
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
	return cmp.Or(marks.pause(ctx, step, err), err)
}

// pause returns a copy of the yield or deferral in err, whose state is b with the step's
// stopping point. If that state would be too large, it returns nil.
func (b bookmarks) pause(ctx context.Context, step string, err error) error {
	var pause error
	var at *stoppingPoint
	if y, ok := errors.AsType[*pipestream.Yield](err); ok {
		y = new(*y)
		pause = y
		at = &y.At
	} else if d, ok := errors.AsType[*pipestream.Deferral](err); ok {
		d = new(*d)
		pause = d
		at = &d.At
	}

	if b.Steps == nil {
		b.Steps = map[string]stoppingPoint{}
	}
	b.Steps[step] = *at
	text, encodeErr := json.Marshal(b)
	at.State = append([]byte(bookmarksMagic), text...)
	if encodeErr != nil || len(at.State) > maxHeaderBytes(ctx) {
		return nil
	}
	return pause
}

// maxHeaderBytes returns the connection's bound on a header, and on the state of a stopping point.
func maxHeaderBytes(ctx context.Context) int {
	if job := jobOf(ctx); job != nil {
		return job.Settings().MaxHeaderBytes
	}
	return wire.DefaultMaxHeader
}
