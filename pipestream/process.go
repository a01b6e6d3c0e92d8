package pipestream

import (
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/guard"
)

// A Sender is a [*Conn] or a [*Pool].
type Sender interface {
	Process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error)
	Dehydrate(ctx context.Context, h Header, opts *TreeOptions) (*Tree, error)
	Stats() Stats
	Shutdown(ctx context.Context) error
	Close() error
}

// process implements [Conn.Process] and [Pool.Process].
func (s *documentSet) process(ctx context.Context, dst io.Writer, h Header, src io.Reader) (Header, error) {
	if dst == nil {
		dst = io.Discard
	}
	t, err := s.dehydrateUnseen(ctx)
	if err != nil {
		return Header{}, err
	}

	// Results are taken while src is sent, since sending pauses while too many are waiting.
	var result Header
	gathered := make(chan error, 1)
	finish := func(err error) {
		if err != nil {
			t.Cancel(err)
		}
		gathered <- err
	}
	go guard.Run("the destination", func() {
		var err error
		result, err = t.gather(ctx, dst)
		finish(err)
	}, func(crash *guard.PanicError) {
		finish(crash)
	})

	sendErr := t.Send(ctx, h, src)
	if sendErr == nil {
		t.Seal()
		err := <-gathered
		return result, err
	}

	t.Cancel(sendErr)
	gatherErr := <-gathered
	// If the gathering failed first, that is what stopped the sending.
	if gatherErr != nil && !errors.Is(gatherErr, sendErr) && ctx.Err() == nil {
		return Header{}, gatherErr
	}
	return Header{}, sendErr
}

// gather copies all results to dst, and returns the header of the first.
func (t *Tree) gather(ctx context.Context, dst io.Writer) (Header, error) {
	var first Header
	seen := false
	for result, err := range t.Results(ctx) {
		if err != nil {
			return Header{}, err
		}
		if _, err := copyBytes(dst, result.Body); err != nil {
			return Header{}, err
		}
		if !seen {
			first = result.Header
			seen = true
		}
	}
	return first, nil
}
