// Package progressbar shows progress on standard error, if that is a terminal.
package progressbar

import (
	"io"
	"os"
	"sync/atomic"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// Full is the progress of work that is complete: a Bar counts in thousandths.
const Full = 1000

// width is that of the bar without its label, in columns.
const width = 30

// A Bar is a progress bar with a label. The methods of a nil Bar draw nothing.
type Bar struct {
	screen *mpb.Progress
	bar    *mpb.Bar
	label  atomic.Pointer[string] // read by the goroutine that mpb draws on
}

// New shows an empty Bar. It returns nil if standard error is not a terminal.
func New() *Bar {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}

	b := &Bar{screen: mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(width))}
	b.label.Store(new(""))
	label := decor.Any(func(decor.Statistics) string {
		return *b.label.Load()
	})
	b.bar = b.screen.AddBar(Full, mpb.BarRemoveOnComplete(), mpb.AppendDecorators(label))
	return b
}

// Draw sets the progress, out of Full, and the label.
func (b *Bar) Draw(permille int64, label string) {
	if b == nil {
		return
	}
	b.label.Store(&label)
	b.bar.SetCurrent(min(permille, Full-1)) // A full bar would remove itself.
}

// Messages returns where to write lines while the bar shows.
func (b *Bar) Messages() io.Writer {
	if b == nil {
		return os.Stderr
	}
	return b.screen
}

// Remove takes the bar off the screen.
func (b *Bar) Remove() {
	if b == nil {
		return
	}
	b.bar.Abort(true)
	b.screen.Wait()
}
