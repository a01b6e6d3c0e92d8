package claimdb

import (
	"context"
	"io"
	"os"

	"github.com/triwire/triwire/pipestream"
)

type lease struct {
	io.ReadCloser
	store  *Store
	id     pipestream.ClaimID
	work   []byte
	record *record // nil once it is closed
}

func (l *lease) Work() []byte { return l.work }

func (l *lease) Save(_ context.Context, work []byte) error {
	if err := l.store.reserve(int64(len(work))); err != nil {
		return err
	}
	defer func() { _ = l.store.reserve(-int64(len(work))) }()
	return l.update(func(r *record) { r.Work = work })
}

func (l *lease) Spend(context.Context) error {
	_ = l.ReadCloser.Close() // or on Windows its file could not be removed
	return l.update(func(r *record) {
		*r = r.emptied()
		r.Spent = true
	})
}

func (l *lease) update(edit func(*record)) error {
	s := l.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.record == nil {
		return os.ErrClosed
	}
	next := *l.record
	edit(&next)
	err := s.replace(change{l.id, l.record, &next})
	if err == nil {
		l.record = &next
	}
	return err
}

func (l *lease) Close() error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	if l.record != nil {
		l.record = nil
		delete(l.store.leased, l.id)
		_ = l.ReadCloser.Close() // it was only read
	}
	return nil
}
