package pipenats

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/pipestream"
)

// A claimStore is the [pipestream.ClaimStore] that all gateways share. It has a record for each claim in
// a Key-Value bucket. Payloads and work are objects. All of it expires by TTL, so nobody sweeps.
//
// The store has no lock. Its fields do not change, and a record changes only by compare-and-set.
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

	// These are not in the JSON.
	id       pipestream.ClaimID
	revision uint64 // the record's sequence in the stream, or 0 if it is new
}

func (r *claimRecord) hasExpired() bool {
	return !time.Now().Before(r.Expiry)
}

// isAvailable reports whether the claim is neither spent, leased nor forgotten. It may have expired.
func (r *claimRecord) isAvailable() bool {
	now := time.Now()
	leased := now.Before(r.LeasedUntil)
	forgotten := !now.Before(r.Forget)
	return !r.Spent && !leased && !forgotten
}

func openClaimStore(ctx context.Context, b *broker.Broker, leaseTime time.Duration) (*claimStore, error) {
	bucket := b.Name("claims")
	blobs, err := b.Blobs(ctx, bucket, 0)
	if err != nil {
		return nil, err
	}
	// The bucket is made as a stream, since the client library would let a replica that is behind answer reads.
	records, err := b.Stream(ctx, jetstream.StreamConfig{
		Name:              "KV_" + bucket,
		Subjects:          []string{"$KV." + bucket + ".>"},
		MaxMsgsPerSubject: 1,
		AllowRollup:       true,
		DenyDelete:        true,
		AllowMsgTTL:       true,
	})
	if err != nil {
		return nil, err
	}
	return &claimStore{blobs: blobs, bucket: bucket, records: records, leaseTime: leaseTime}, nil
}

// Add stores the objects first, so that no record names one that is not there.
func (s *claimStore) Add(ctx context.Context, c pipestream.StoredClaim, payload io.Reader) error {
	if err := s.checkLasts(c.Expiry); err != nil {
		return fmt.Errorf("pipenats: claim %v: %w", c.ID, err)
	}
	r := &claimRecord{
		Owner:   c.Owner,
		Expiry:  c.Expiry,
		Forget:  c.Forget,
		Size:    c.Size,
		Payload: rand.Text(),
		Work:    rand.Text(),
		id:      c.ID,
	}
	if err := s.putObject(ctx, r.Payload, payload, c.Size, c.Expiry); err != nil {
		return err
	}

	err := s.putWork(ctx, r.Work, c.Work, c.Expiry)
	if err == nil {
		err = s.swapRecord(ctx, r)
	}
	if err != nil {
		s.deleteObjects(ctx, r)
		return fmt.Errorf("pipenats: claim %v: %w", c.ID, err)
	}
	return nil
}

// checkLasts fails if a MaxAge that an operator has set would drop a claim before its expiry.
func (s *claimStore) checkLasts(expiry time.Time) error {
	life := time.Until(expiry)
	for _, maxAge := range []time.Duration{s.blobs.MaxAge(), s.records.CachedInfo().Config.MaxAge} {
		if maxAge > 0 && maxAge < life {
			return fmt.Errorf("it is to last %v, and the bucket %s has a MaxAge of %v", life.Round(time.Second), s.bucket, maxAge)
		}
	}
	return nil
}

func (s *claimStore) Get(ctx context.Context, id pipestream.ClaimID) (pipestream.StoredClaim, error) {
	r, work, err := s.loadAvailable(ctx, id)
	if err != nil {
		return pipestream.StoredClaim{}, err
	}
	return pipestream.StoredClaim{
		ID:     id,
		Owner:  r.Owner,
		Expiry: r.Expiry,
		Forget: r.Forget,
		Size:   r.Size,
		Work:   work,
	}, nil
}

func (s *claimStore) Lease(ctx context.Context, id pipestream.ClaimID) (pipestream.ClaimLease, error) {
	r, work, err := s.loadAvailable(ctx, id)
	if err != nil {
		return nil, err
	}
	if r.hasExpired() {
		return nil, pipestream.CodeClaimExpired
	}

	l := &claimLease{
		store:   s,
		payload: s.blobs.Open(ctx, r.Payload),
		work:    work,
		record:  *r,
	}
	if err := l.acquire(ctx); err != nil {
		return nil, err
	}
	return l, nil
}

// loadAvailable returns the record of a claim that is available, with its work unless it has expired.
func (s *claimStore) loadAvailable(ctx context.Context, id pipestream.ClaimID) (*claimRecord, []byte, error) {
	r, err := s.loadRecord(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	if !r.isAvailable() {
		return nil, nil, pipestream.CodeClaimNotFound
	}
	if r.hasExpired() {
		return r, nil, nil
	}

	work, err := io.ReadAll(s.blobs.Open(ctx, r.Work))
	if errors.Is(err, broker.ErrMissing) {
		// Another gateway has taken the claim since its record was read.
		return nil, nil, pipestream.CodeClaimNotFound
	}
	if err != nil {
		return nil, nil, err
	}
	return r, work, nil
}

func (s *claimStore) loadRecord(ctx context.Context, id pipestream.ClaimID) (*claimRecord, error) {
	msg, err := s.blobs.Last(ctx, s.records, s.subject(id))
	if err != nil {
		return nil, err
	}
	// When an operator deletes a key, an empty message is left in its place.
	if msg == nil || len(msg.Data) == 0 {
		return nil, pipestream.CodeClaimNotFound
	}
	r := &claimRecord{id: id, revision: msg.Sequence}
	if err := json.Unmarshal(msg.Data, r); err != nil {
		return nil, fmt.Errorf("%w: claim %v: %w", pipestream.CodeIntegrity, id, err)
	}
	return r, nil
}

// swapRecord stores r and gives it its new revision. It fails with broker.ErrConflict
// if somebody has changed the record since r was read.
func (s *claimStore) swapRecord(ctx context.Context, r *claimRecord) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	msg := nats.NewMsg(s.subject(r.id))
	msg.Data = data
	revision, err := s.blobs.Swap(ctx, s.records, msg, r.revision, broker.TTL(r.Forget))
	if err != nil {
		return err
	}
	r.revision = revision
	return nil
}

func (s *claimStore) subject(id pipestream.ClaimID) string {
	return "$KV." + s.bucket + "." + id.String()
}

// putObject stores an object until a little past its claim's expiry, for a lease that is taken just before that.
func (s *claimStore) putObject(ctx context.Context, name string, src io.Reader, size int64, expiry time.Time) error {
	return s.blobs.Put(ctx, name, src, size, broker.TTL(expiry.Add(s.leaseTime)))
}

func (s *claimStore) putWork(ctx context.Context, name string, work []byte, expiry time.Time) error {
	return s.putObject(ctx, name, bytes.NewReader(work), int64(len(work)), expiry)
}

func (s *claimStore) deleteObjects(ctx context.Context, r *claimRecord) {
	s.blobs.Delete(ctx, r.Payload)
	s.blobs.Delete(ctx, r.Work)
}
