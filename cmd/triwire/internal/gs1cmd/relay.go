package gs1cmd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1"
)

// A relay publishes the input of gs1 serve.
type relay struct {
	feed   *gs1.Feed
	faults atomic.Int64
}

// isRegularInput does not open the input, which for a named pipe would wait for its writer.
func isRegularInput(args []string) (bool, error) {
	info, err := os.Stdin.Stat()
	if len(args) > 0 && args[0] != "-" {
		info, err = os.Stat(args[0])
	}
	return err == nil && info.Mode().IsRegular(), err
}

// run fails only if that leaves nothing to serve. Any later fault is reported,
// and what came before it stays available: a producer that dies in the middle
// of a frame should not take its output along.
func (r *relay) run(ctx context.Context, args []string, opts *gs1.ReaderOptions) error {
	in, err := input.Open(args)
	if err != nil {
		return err
	}
	defer in.Close()
	var skipped bool
	for f, err := range gs1.NewReader(in, opts).All() {
		if err == nil && f.SID == gs1.ControlSID {
			if !skipped {
				cli.Warn("leaving out the frames of SID %d, which belong to one connection", f.SID)
			}
			skipped = true
			continue
		}
		if err == nil {
			err = r.feed.Relay(ctx, f)
		}
		switch {
		case err == nil:
			continue
		case ctx.Err() != nil:
			return nil // the server is shutting down
		case errors.Is(err, gs1.ErrCRC):
			r.faults.Add(1)
			cli.Warn("%v; the frame is left out", err)
			continue
		case r.feed.Stats().Frames == 0:
			return err
		}
		r.faults.Add(1)
		cli.Warn("%v; the rest of the input is left out", err)
		break
	}
	return nil
}

func (r *relay) verdict() error {
	if n := r.faults.Load(); n > 0 {
		return fmt.Errorf("not all of the input was published (faults: %d)", n)
	}
	return nil
}
