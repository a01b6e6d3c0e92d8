package pipenats

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/pipestream"
)

// updateTimeout is how long a lease waits for the broker to store its record.
const updateTimeout = time.Minute

// A claimLease is a [pipestream.ClaimLease]. It holds its claim by a time in the claim's
// record, which a goroutine keeps moving on. If the process dies, the time runs out.
type claimLease struct {
	// These do not change once acquire has returned.
	store        *claimStore
	payload      io.Reader
	work         []byte          // as it was when the lease began
	ctx          context.Context // ends when the lease is closed
	stopRenewing context.CancelFunc
	renewer      sync.WaitGroup

	// mu guards record. It is held across a write to the broker, so that the holder
	// and the renewer never write from the same revision. No other lock is held with it.
	mu     sync.Mutex
	record claimRecord // as it was last stored
}

// acquire takes the claim, and keeps it until Close.
func (l *claimLease) acquire(ctx context.Context) error {
	if err := l.extend(ctx); err != nil {
		return err
	}
	l.ctx, l.stopRenewing = context.WithCancel(context.WithoutCancel(ctx))
	l.renewer.Go(l.renewLoop)
	return nil
}

func (l *claimLease) renewLoop() {
	ticks := time.Tick(l.store.leaseTime / renewalsPerTerm)
	for {
		select {
		case <-ticks:
			_ = l.extend(l.ctx) // if the claim has gone to another, Spend finds that out
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *claimLease) extend(ctx context.Context) error {
	return l.update(ctx, func(r *claimRecord) {
		r.LeasedUntil = time.Now().Add(l.store.leaseTime)
	})
}

// update stores what edit makes of a copy of the record. It fails with CodeClaimNotFound
// if another gateway has taken the claim.
func (l *claimLease) update(ctx context.Context, edit func(*claimRecord)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	next := l.record
	edit(&next)
	if next == l.record {
		return nil
	}

	// The end of ctx does not cut the write short, since the lease would then not know its own revision.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), updateTimeout)
	defer cancel()
	err := l.store.swapRecord(ctx, &next)
	if errors.Is(err, broker.ErrConflict) {
		return pipestream.CodeClaimNotFound
	}
	if err != nil {
		return err
	}
	l.record = next
	return nil
}

func (l *claimLease) currentRecord() *claimRecord {
	l.mu.Lock()
	defer l.mu.Unlock()
	return new(l.record)
}

func (l *claimLease) Read(p []byte) (int, error) { return l.payload.Read(p) }

func (l *claimLease) Work() []byte { return l.work }

// Save stores the work as a new object, and deletes the old one once the record names the new.
func (l *claimLease) Save(ctx context.Context, work []byte) error {
	old := l.currentRecord()
	if old.hasExpired() {
		return pipestream.CodeClaimExpired
	}
	name := rand.Text()
	if err := l.store.putWork(ctx, name, work, old.Expiry); err != nil {
		return err
	}
	if err := l.update(ctx, func(r *claimRecord) { r.Work = name }); err != nil {
		return err
	}
	l.store.blobs.Delete(ctx, old.Work)
	return nil
}

func (l *claimLease) Spend(ctx context.Context) error {
	err := l.update(ctx, func(r *claimRecord) {
		r.Spent = true
		r.LeasedUntil = time.Time{}
	})
	if err != nil {
		return err
	}
	l.store.deleteObjects(ctx, l.currentRecord())
	return nil
}

// Close makes a claim that is not spent available at once.
func (l *claimLease) Close() error {
	l.stopRenewing()
	l.renewer.Wait()
	return l.update(l.ctx, func(r *claimRecord) {
		if !r.Spent {
			r.LeasedUntil = time.Time{}
		}
	})
}
