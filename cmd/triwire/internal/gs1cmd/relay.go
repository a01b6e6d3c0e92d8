package gs1cmd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1"
)

// A relay publishes the input of "gs1 serve" to its feed.
type relay struct {
	feed *gs1.Feed
	args []string // name the input
	opts *gs1.ReaderOptions

	warnedOfControl bool         // belongs to the goroutine of run
	faults          atomic.Int64 // read at shutdown, when run may still be waiting for input
}

// statInput describes the input without opening it, which for a named pipe would wait for its writer.
func statInput(args []string) (fs.FileInfo, error) {
	if input.IsStdin(args) {
		return os.Stdin.Stat()
	}
	return os.Stat(args[0])
}

// run publishes frames until the input ends. It fails only if there is nothing to
// serve. Any later fault is reported, and what came before it stays available: a
// producer that dies in the middle of a frame should not take its output along.
func (r *relay) run(ctx context.Context) error {
	in, err := input.Open(r.args)
	if err != nil {
		return err
	}
	defer in.Close()

	for frame, err := range gs1.NewReader(in, r.opts).All() {
		if err == nil {
			err = r.publish(ctx, frame)
		}
		if err == nil {
			continue
		}

		if ctx.Err() != nil {
			return nil // The server is shutting down.
		}
		if errors.Is(err, gs1.ErrCRC) {
			r.reportFault(err, "the frame is left out")
			continue
		}
		if r.feed.Stats().Frames == 0 {
			return err
		}
		r.reportFault(err, "the rest of the input is left out")
		return nil
	}
	return nil
}

// publish adds a frame to the feed, unless it is one of the control SID.
func (r *relay) publish(ctx context.Context, frame gs1.Frame) error {
	if frame.SID != gs1.ControlSID {
		return r.feed.Relay(ctx, frame)
	}
	if !r.warnedOfControl {
		r.warnedOfControl = true
		cli.Warn("leaving out the frames of SID %d, which belong to one connection", frame.SID)
	}
	return nil
}

func (r *relay) reportFault(err error, consequence string) {
	r.faults.Add(1)
	cli.Warn("%v; %s", err, consequence)
}

// err returns an error if any of the input has been left out for a fault.
func (r *relay) err() error {
	if n := r.faults.Load(); n > 0 {
		return fmt.Errorf("not all of the input was published (faults: %d)", n)
	}
	return nil
}
