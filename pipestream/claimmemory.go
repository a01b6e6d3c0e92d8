package pipestream

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/option"
)

// NewClaimMemory returns a ClaimStore that holds up to maxBytes in memory, or
// 256 MiB if that is 0. Its claims end with the process.
func NewClaimMemory(maxBytes int64) ClaimStore {
	option.Default(&maxBytes, 256<<20)
	return &claimMemory{limit: maxBytes, claims: map[ClaimID]*memoryClaim{}}
}

type claimMemory struct {
	limit int64

	mu     sync.Mutex // guards the fields below, the claims and their leases
	claims map[ClaimID]*memoryClaim
	used   int64
}

type memoryClaim struct {
	StoredClaim
	payload []byte
	leased  bool
	spent   bool
}

// claimOverhead is about what a claim costs in memory without its payload and its Work.
const claimOverhead = 512

func (c *memoryClaim) cost() int64 {
	return claimOverhead + c.Size + int64(len(c.Work))
}

func (m *claimMemory) Add(_ context.Context, stored StoredClaim, payload io.Reader) error {
	// The claim counts as leased until its payload is whole, so that nobody can take it.
	c := &memoryClaim{StoredClaim: stored, leased: true}
	if err := m.insert(c); err != nil {
		return err
	}
	content := make([]byte, c.Size)
	_, err := io.ReadFull(payload, content)

	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		m.forgetLocked(c)
		return err
	}
	c.payload = content
	c.leased = false
	time.AfterFunc(time.Until(c.Expiry), func() { m.expire(c) })
	return nil
}

// insert enters a new claim, and reserves the room for its payload.
func (m *claimMemory) insert(c *memoryClaim) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.claims[c.ID] != nil {
		return fmt.Errorf("pipestream: claim %v exists already", c.ID)
	}
	if err := m.reserveLocked(c.cost()); err != nil {
		return err
	}
	m.claims[c.ID] = c
	return nil
}

func (m *claimMemory) Get(_ context.Context, id ClaimID) (StoredClaim, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := m.availableLocked(id)
	if err != nil {
		return StoredClaim{}, err
	}
	return c.StoredClaim, nil
}

func (m *claimMemory) Lease(_ context.Context, id ClaimID) (ClaimLease, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := m.availableLocked(id)
	if err != nil {
		return nil, err
	}
	if !time.Now().Before(c.Expiry) {
		return nil, CodeClaimExpired
	}
	c.leased = true
	return &memoryLease{Reader: bytes.NewReader(c.payload), store: m, claim: c, work: c.Work}, nil
}

// availableLocked returns a claim that is neither leased nor spent.
func (m *claimMemory) availableLocked(id ClaimID) (*memoryClaim, error) {
	c := m.claims[id]
	if c == nil || c.leased || c.spent {
		return nil, CodeClaimNotFound
	}
	return c, nil
}

func (m *claimMemory) reserveLocked(n int64) error {
	if n > m.limit-m.used {
		return fmt.Errorf("%w: the claims in memory would be above the limit of %d bytes (Options.Claims)", CodeEntityTooLarge, m.limit)
	}
	m.used += n
	return nil
}

// expire drops a claim's contents, and keeps the rest until its Forget time.
func (m *claimMemory) expire(c *memoryClaim) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.emptyLocked(c)
	time.AfterFunc(time.Until(c.Forget), func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.forgetLocked(c)
	})
}

func (m *claimMemory) emptyLocked(c *memoryClaim) {
	m.used -= c.cost() - claimOverhead
	c.payload = nil
	c.Work = nil
	c.Size = 0
}

func (m *claimMemory) forgetLocked(c *memoryClaim) {
	m.used -= c.cost()
	delete(m.claims, c.ID)
}

// A memoryLease is the ClaimLease of a claimMemory.
type memoryLease struct {
	io.Reader
	store  *claimMemory
	claim  *memoryClaim
	work   []byte
	closed bool
}

func (l *memoryLease) Work() []byte { return l.work }

func (l *memoryLease) Close() error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	// A second Close must not end the lease of whoever took the claim next.
	if !l.closed {
		l.closed = true
		l.claim.leased = false
	}
	return nil
}

func (l *memoryLease) Save(_ context.Context, work []byte) error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	if !time.Now().Before(l.claim.Expiry) {
		return CodeClaimExpired
	}
	growth := len(work) - len(l.claim.Work)
	if err := l.store.reserveLocked(int64(growth)); err != nil {
		return err
	}
	l.claim.Work = work
	return nil
}

func (l *memoryLease) Spend(context.Context) error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	l.claim.spent = true
	l.store.emptyLocked(l.claim)
	return nil
}
