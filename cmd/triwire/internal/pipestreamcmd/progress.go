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

	files    int
	done     int64            // the bytes that are counted so far
	underWay map[string]int64 // the share in done of each file that has not ended, by its name
}

// showProgress makes t draw its progress on bar.
func showProgress(ctx context.Context, bar *progressbar.Bar, t *transfer.Transfer, partSize int64) {
	_, total := t.In.Measure(ctx)
	p := &sendProgress{
		bar:      bar,
		partSize: partSize,
		total:    total,
		underWay: make(map[string]int64),
	}
	t.OnPart = p.partDone
	t.OnFile = p.fileDone
}

// partDone counts each part at the full part size, since a result does not say how large its input was.
func (p *sendProgress) partDone(file transfer.Source, result pipestream.Result) {
	sent := (result.Index + 1) * p.partSize
	if file.Size > 0 {
		sent = min(sent, file.Size)
	}
	p.done += sent - p.underWay[file.Name]
	p.underWay[file.Name] = sent
	p.draw()
}

func (p *sendProgress) fileDone(file transfer.Source, _ error) {
	p.files++
	p.done += file.Size - p.underWay[file.Name]
	delete(p.underWay, file.Name)
	p.draw()
}

func (p *sendProgress) draw() {
	label := fmt.Sprintf("%d files, %s", p.files, bytesize.Format(p.done))
	if p.total == 0 {
		p.bar.Draw(0, label)
		return
	}
	permille := progressbar.Full * min(p.done, p.total) / p.total
	p.bar.Draw(permille, label+" of "+bytesize.Format(p.total))
}
