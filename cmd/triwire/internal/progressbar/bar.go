package progressbar

import (
	"io"
	"os"
	"sync/atomic"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// A Bar shows progress on standard error. It is nil, and does nothing, if that is no terminal.
type Bar struct {
	screen *mpb.Progress
	bar    *mpb.Bar
	label  atomic.Pointer[string]
}

func New() *Bar {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	b := &Bar{screen: mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30))}
	b.label.Store(new(""))
	label := decor.Any(func(decor.Statistics) string { return *b.label.Load() })
	b.bar = b.screen.AddBar(1000, mpb.BarRemoveOnComplete(), mpb.AppendDecorators(label))
	return b
}

// Draw stops short of the end, where the bar would remove itself.
func (b *Bar) Draw(permille int64, label string) {
	if b != nil {
		b.label.Store(&label)
		b.bar.SetCurrent(min(permille, 999))
	}
}

// Messages is where to write lines while the bar shows.
func (b *Bar) Messages() io.Writer {
	if b == nil {
		return os.Stderr
	}
	return b.screen
}

func (b *Bar) Remove() {
	if b != nil {
		b.bar.Abort(true)
		b.screen.Wait()
	}
}
