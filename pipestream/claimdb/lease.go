package claimdb

import (
	"context"
	"io"
	"os"

	"github.com/triwire/triwire/pipestream"
)

// A lease is a [pipestream.ClaimLease]. Until it is closed, its claim is in
// Store.leased, so that nobody else gets the claim and no sweep removes it.
type lease struct {
	store   *Store
	id      pipestream.ClaimID
	payload io.ReadCloser
	work    []byte // as it was when the lease began

	// record is guarded by store.mu. It is nil once the lease is closed.
	record *record
}

func (l *lease) Read(p []byte) (int, error) { return l.payload.Read(p) }

func (l *lease) Work() []byte { return l.work }

func (l *lease) Save(_ context.Context, work []byte) error {
	size := int64(len(work))
	if err := l.store.reserve(size); err != nil {
		return err
	}
	defer l.store.unreserve(size)
	return l.update(func(r *record) { r.Work = work })
}

func (l *lease) Spend(context.Context) error {
	// Windows does not remove a file that is open.
	_ = l.payload.Close()
	return l.update(func(r *record) {
		*r = r.emptied()
		r.Spent = true
	})
}

// update stores what edit makes of a copy of the record.
func (l *lease) update(edit func(*record)) error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	if l.record == nil {
		return os.ErrClosed
	}

	next := *l.record
	edit(&next)
	if err := l.store.replaceLocked(change{id: l.id, old: l.record, next: &next}); err != nil {
		return err
	}
	l.record = &next
	return nil
}

func (l *lease) Close() error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	if l.record == nil {
		return nil
	}
	l.record = nil
	delete(l.store.leased, l.id)
	_ = l.payload.Close() // the file was only read
	return nil
}
