package gs1

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
)

// A SharedLog is records in one order, which the feeds of several processes append
// to and follow. Package gs1nats has one. Records are numbered upwards, from above 0.
//
// It is safe for concurrent use, and its calls wait while its storage is away.
type SharedLog interface {
	// Append stores a record durably if the last is still after, where 0 is none, and
	// returns its number. If another writer came first, it returns 0.
	Append(ctx context.Context, after uint64, record []byte) (uint64, error)
	// Follow calls each with every record that it has or gets, in order, until that fails or ctx ends.
	Follow(ctx context.Context, each func(number uint64, record []byte) error) error
	// End returns the number of the last record, or 0.
	End(ctx context.Context) (uint64, error)
	// Trim may drop the records before one.
	Trim(ctx context.Context, before uint64)
}

// sharing is a Feed's side of a SharedLog, of which its own log is a copy.
type sharing struct {
	SharedLog
	turn    chan struct{} // to append
	ctx     context.Context
	end     context.CancelCauseFunc
	trims   chan uint64
	running sync.WaitGroup

	// The Feed's mutex guards these.
	applied uint64 // the last record's number
	started bool   // the log is a copy, from a snapshot on
}

// ShareFeed returns a Feed that is the same as every other on log, once it has caught up
// with that. A client can resume on any of them. ctx bounds only this call.
//
// Any of them may publish, though each SID should have one publisher at a time. A
// frame is in the log before a client gets it, so publishing waits while the log is away.
// If its context ends meanwhile, that frame may still be published.
func ShareFeed(ctx context.Context, log SharedLog, opts *Options) (*Feed, error) {
	f := NewFeed(opts)
	s := &sharing{SharedLog: log, turn: make(chan struct{}, 1), trims: make(chan uint64, 1)}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	f.shared = s
	// Following replaces the feed's run with the log's, so this is made first.
	start := sharedRecord{kind: recordSnapshot, at: cursor{run: f.log.run}}
	s.running.Go(func() {
		s.end(fmt.Errorf("gs1: following the shared log: %w", log.Follow(s.ctx, f.applyRecord)))
		if f.closing.Err() == nil {
			f.opts.Logger.Error("gs1: the feed takes no more clients", "error", context.Cause(s.ctx))
			f.beginClose()
			f.stop()
		}
	})
	s.running.Go(s.trim)

	_, err := log.Append(ctx, 0, start.encode())
	if err == nil {
		err = f.catchUp(ctx)
	}
	f.mu.Lock()
	if err == nil && !s.started {
		err = ErrInvalid.errorf("the shared log has lost its start, and has no snapshot")
	}
	if f.mu.Unlock(); err != nil {
		return nil, cmp.Or(err, f.Close())
	}
	return f, nil
}

func (s *sharing) trim() {
	for {
		select {
		case before := <-s.trims:
			s.Trim(s.ctx, before)
		case <-s.ctx.Done():
			return
		}
	}
}

// bind returns a context that also ends when the log is given up.
func (s *sharing) bind(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(s.ctx, func() { cancel(context.Cause(s.ctx)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

var errLogReplaced = errors.New("gs1: the shared log has been emptied or replaced")

// catchUp waits until the feed has all that the log has now.
func (f *Feed) catchUp(ctx context.Context) error {
	ctx, release := f.shared.bind(ctx)
	defer release()
	f.mu.Lock()
	before := f.shared.applied
	f.mu.Unlock()
	end, err := f.shared.End(ctx)
	if err == nil && end < before {
		err = errLogReplaced
	}
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.changed.waitUntil(ctx, &f.mu, func() bool { return f.shared.applied >= end })
}

// reach catches up if a client has been further on another feed than this one is.
func (f *Feed) reach(ctx context.Context, text string) error {
	at, ok := parseCursor(text)
	if !ok || f.shared == nil {
		return nil
	}
	f.mu.Lock()
	head := f.log.head()
	f.mu.Unlock()
	if at.run != head.run || at.position <= head.position {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, f.opts.patience())
	defer cancel()
	return f.catchUp(ctx)
}

// share appends the frame that next makes, with the feed locked. That is called again if another writer came first.
func (f *Feed) share(ctx context.Context, next func() (Frame, error)) error {
	s := f.shared
	ctx, release := s.bind(ctx)
	defer release()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for {
		r, after, err := f.nextRecord(next)
		if err != nil {
			return err
		}
		number, err := s.Append(ctx, after, r.encode())
		if err == nil && number == 0 {
			err = f.catchUp(ctx)
		} else if err == nil {
			err = f.apply(number, r)
		}
		if err != nil || number != 0 && r.kind == recordFrame {
			return err
		}
	}
}

// nextRecord returns the frame's, or a snapshot if that has to come first.
func (f *Feed) nextRecord(next func() (Frame, error)) (r sharedRecord, after uint64, _ error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() != nil {
		return r, 0, cmp.Or(context.Cause(f.shared.ctx), errFeedClosed)
	}
	frame, err := next()
	if r = (sharedRecord{recordFrame, f.log.head(), []Frame{frame}}); err == nil && f.log.full() {
		r.kind, r.frames = recordSnapshot, f.sids.snapshot()
		// Only a writer trims, and only what its own log has dropped.
		select {
		case f.shared.trims <- f.log.segments[0].number:
		default:
		}
	}
	return r, f.shared.applied, err
}

func (f *Feed) applyRecord(number uint64, record []byte) error {
	f.mu.Lock()
	known := number <= f.shared.applied
	f.mu.Unlock()
	if known { // this feed wrote it
		return nil
	}
	r, err := decodeRecord(record)
	if err != nil {
		return fmt.Errorf("record %d: %w", number, err)
	}
	return f.apply(number, r)
}

func (f *Feed) apply(number uint64, r sharedRecord) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	s, follows := f.shared, f.shared.started && r.at == f.log.head()
	switch {
	case number <= s.applied:
		return nil
	case s.started && r.at.run != f.log.run:
		return errLogReplaced
	case r.kind == recordSnapshot:
		if !follows { // records were trimmed before they came, and clients are told of the gap
			f.log.segments, f.log.weight, f.log.run, f.sids = nil, 0, r.at.run, newFeedSender(f.opts)
			f.sids.restore(r.frames, nil)
		}
		s.started = true
		f.log.segments = append(f.log.segments, &segment{number: number, run: r.at.run, first: r.at.position, snapshot: r.frames, snapshotWeight: weigh(r.frames...)})
	case follows:
		f.sids.restore(nil, r.frames)
		f.log.push(r.frames[0])
	}
	s.applied = number
	f.changed.notify()
	return nil
}
