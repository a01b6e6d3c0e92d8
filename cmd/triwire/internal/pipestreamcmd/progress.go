package pipestreamcmd

import (
	"context"
	"fmt"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/progressbar"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/pipestream"
)

// A sendProgress draws how much of its input a transfer has got results for.
type sendProgress struct {
	bar      *progressbar.Bar
	partSize int64
	total    int64 // the bytes of the input, or 0 for a stream

	files int
	done  int64 // the bytes of the files that have ended
}

// showProgress makes t draw its progress on bar.
func showProgress(ctx context.Context, bar *progressbar.Bar, t *transfer.Transfer, partSize int64) {
	_, total := t.In.Measure(ctx)
	p := &sendProgress{bar: bar, partSize: partSize, total: total}
	t.OnPart = p.partDone
	t.OnFile = p.fileDone
}

// partDone counts each part at the full part size, since a result does not say how large its input was.
func (p *sendProgress) partDone(file transfer.Source, result pipestream.Result) {
	sent := (result.Index + 1) * p.partSize
	if file.Size > 0 {
		sent = min(sent, file.Size)
	}
	p.draw(p.done + sent)
}

func (p *sendProgress) fileDone(file transfer.Source, _ error) {
	p.files++
	p.done += file.Size
	p.draw(p.done)
}

func (p *sendProgress) draw(bytes int64) {
	label := fmt.Sprintf("%d files, %s", p.files, bytesize.Format(bytes))
	if p.total == 0 {
		p.bar.Draw(0, label)
		return
	}
	permille := progressbar.Full * min(bytes, p.total) / p.total
	p.bar.Draw(permille, label+" of "+bytesize.Format(p.total))
}
