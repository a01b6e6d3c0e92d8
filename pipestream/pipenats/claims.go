package pipenats

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/pipestream"
)

// A claimStore has a record for each claim in a Key-Value bucket, and changes one only by
// compare-and-set. Payloads and work are objects. All of it expires by TTL, so nobody sweeps.
type claimStore struct {
	blobs     *broker.Blobs
	bucket    string
	records   jetstream.Stream
	leaseTime time.Duration
}

// A claimRecord is stored as JSON, under the claim's ID.
type claimRecord struct {
	Owner          string
	Expiry, Forget time.Time
	Size           int64
	// Payload and Work name objects.
	Payload, Work string
	Spent         bool `json:",omitzero"`
	// LeasedUntil is by its holder's clock. If clocks differ, two may run the claim, and only the later can spend it.
	LeasedUntil time.Time `json:",omitzero"`

	id       pipestream.ClaimID
	revision uint64
}

func openClaims(ctx context.Context, b *broker.Broker, leaseTime time.Duration) (s *claimStore, err error) {
	s = &claimStore{bucket: b.Name("claims"), leaseTime: leaseTime}
	if s.blobs, err = b.Blobs(ctx, s.bucket, 0); err != nil {
		return nil, err
	}
	// Made as a stream, since the client library would let a replica that is behind answer reads.
	s.records, err = b.Stream(ctx, jetstream.StreamConfig{
		Name: "KV_" + s.bucket, Subjects: []string{"$KV." + s.bucket + ".>"}, MaxMsgsPerSubject: 1, AllowRollup: true, DenyDelete: true, AllowMsgTTL: true,
	})
	return s, err
}

func (s *claimStore) subject(id pipestream.ClaimID) string {
	return "$KV." + s.bucket + "." + id.String()
}

// swap stores r if nobody has changed it since it was read.
func (s *claimStore) swap(ctx context.Context, r *claimRecord) (err error) {
	msg := nats.NewMsg(s.subject(r.id))
	if msg.Data, err = json.Marshal(r); err != nil {
		return err
	}
	revision, err := s.blobs.Swap(ctx, s.records, msg, r.revision, broker.TTL(r.Forget))
	if err == nil {
		r.revision = revision
	}
	return err
}

// put keeps an object a little past the expiry, for a lease that is taken just before.
func (s *claimStore) put(ctx context.Context, expiry time.Time, src io.Reader, size int64) (name string, _ error) {
	name = rand.Text()
	return name, s.blobs.Put(ctx, name, src, size, broker.TTL(expiry.Add(s.leaseTime)))
}

func (s *claimStore) Add(ctx context.Context, c pipestream.StoredClaim, payload io.Reader) (err error) {
	r := &claimRecord{Owner: c.Owner, Expiry: c.Expiry, Forget: c.Forget, Size: c.Size, id: c.ID}
	if r.Payload, err = s.put(ctx, c.Expiry, payload, c.Size); err != nil {
		return err
	}
	if r.Work, err = s.put(ctx, c.Expiry, bytes.NewReader(c.Work), int64(len(c.Work))); err == nil {
		err = s.swap(ctx, r)
	}
	if err != nil {
		s.deleteObjects(ctx, r)
		return fmt.Errorf("pipenats: claim %v: %w", c.ID, err)
	}
	return nil
}

func (s *claimStore) deleteObjects(ctx context.Context, r *claimRecord) {
	s.blobs.Delete(ctx, r.Payload)
	s.blobs.Delete(ctx, r.Work)
}

// available returns a claim that is neither leased nor spent, with its work unless it has expired.
func (s *claimStore) available(ctx context.Context, id pipestream.ClaimID) (r *claimRecord, work []byte, _ error) {
	msg, err := s.blobs.Last(ctx, s.records, s.subject(id))
	if msg == nil || len(msg.Data) == 0 { // which an operator's delete leaves
		return nil, nil, cmp.Or(err, error(pipestream.CodeClaimNotFound))
	}
	r = &claimRecord{id: id, revision: msg.Sequence}
	switch err, now := json.Unmarshal(msg.Data, r), time.Now(); {
	case err != nil:
		return nil, nil, fmt.Errorf("%w: claim %v: %w", pipestream.CodeIntegrity, id, err)
	case r.Spent || now.Before(r.LeasedUntil) || !now.Before(r.Forget):
		return nil, nil, pipestream.CodeClaimNotFound
	case !now.Before(r.Expiry):
		return r, nil, nil
	}
	if work, err = io.ReadAll(s.blobs.Open(ctx, r.Work)); errors.Is(err, broker.ErrMissing) {
		err = pipestream.CodeClaimNotFound // another has taken it meanwhile
	}
	return r, work, err
}

func (s *claimStore) Get(ctx context.Context, id pipestream.ClaimID) (pipestream.StoredClaim, error) {
	r, work, err := s.available(ctx, id)
	if err != nil {
		return pipestream.StoredClaim{}, err
	}
	return pipestream.StoredClaim{ID: id, Owner: r.Owner, Expiry: r.Expiry, Forget: r.Forget, Size: r.Size, Work: work}, nil
}

func (s *claimStore) Lease(ctx context.Context, id pipestream.ClaimID) (pipestream.ClaimLease, error) {
	r, work, err := s.available(ctx, id)
	if err != nil {
		return nil, err
	} else if !time.Now().Before(r.Expiry) {
		return nil, pipestream.CodeClaimExpired
	}
	l := &claimLease{Reader: s.blobs.Open(ctx, r.Payload), store: s, record: *r, work: work}
	if err := l.change(ctx, l.extend); err != nil {
		return nil, err
	}
	l.ctx, l.end = context.WithCancel(context.WithoutCancel(ctx))
	l.renewing.Go(l.renew)
	return l, nil
}

type claimLease struct {
	io.Reader
	store    *claimStore
	work     []byte
	ctx      context.Context // ends with the lease
	end      context.CancelFunc
	renewing sync.WaitGroup

	mu     sync.Mutex
	record claimRecord
}

func (l *claimLease) extend(r *claimRecord) { r.LeasedUntil = time.Now().Add(l.store.leaseTime) }

// change fails with CodeClaimNotFound if another has taken the claim. It is not cut short by
// ctx, since the lease would then not know its own revision.
func (l *claimLease) change(ctx context.Context, edit func(*claimRecord)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.record
	if edit(&r); r == l.record {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTime)
	defer cancel()
	err := l.store.swap(ctx, &r)
	if err == nil {
		l.record = r
	} else if errors.Is(err, broker.ErrConflict) {
		return pipestream.CodeClaimNotFound
	}
	return err
}

// changeTime is how long a lease waits for the broker.
const changeTime = time.Minute

func (l *claimLease) renew() {
	for tick := time.Tick(l.store.leaseTime / 4); ; {
		select {
		case <-tick:
			_ = l.change(l.ctx, l.extend) // Spend finds out whether it is still the holder
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *claimLease) Work() []byte { return l.work }

func (l *claimLease) Save(ctx context.Context, work []byte) error {
	l.mu.Lock()
	expiry, old := l.record.Expiry, l.record.Work
	l.mu.Unlock()
	if !time.Now().Before(expiry) {
		return pipestream.CodeClaimExpired
	}
	name, err := l.store.put(ctx, expiry, bytes.NewReader(work), int64(len(work)))
	if err == nil {
		err = l.change(ctx, func(r *claimRecord) { r.Work = name })
	}
	if err == nil {
		l.store.blobs.Delete(ctx, old)
	}
	return err
}

func (l *claimLease) Spend(ctx context.Context) error {
	var spent claimRecord
	err := l.change(ctx, func(r *claimRecord) {
		r.Spent, r.LeasedUntil = true, time.Time{}
		spent = *r
	})
	if err == nil {
		l.store.deleteObjects(ctx, &spent)
	}
	return err
}

func (l *claimLease) Close() error {
	l.end()
	l.renewing.Wait()
	return l.change(l.ctx, func(r *claimRecord) {
		if !r.Spent {
			r.LeasedUntil = time.Time{}
		}
	})
}
