package pipestream

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"time"
)

// NewClaimMemory returns a ClaimStore that holds up to maxBytes in memory, or
// 256 MiB if that is 0. Its claims end with the process.
func NewClaimMemory(maxBytes int64) ClaimStore {
	setDefault(&maxBytes, 256<<20)
	return &claimMemory{limit: maxBytes, claims: map[ClaimID]*memoryClaim{}}
}

type claimMemory struct {
	mu          sync.Mutex
	claims      map[ClaimID]*memoryClaim
	used, limit int64
}

type memoryClaim struct {
	StoredClaim
	payload       []byte
	leased, spent bool
}

const claimOverhead = 512

func (c *memoryClaim) cost() int64 { return claimOverhead + c.Size + int64(len(c.Work)) }

func (m *claimMemory) reserve(n int64) error {
	if n > m.limit-m.used {
		return fmt.Errorf("%w: the claims in memory would be above the limit of %d bytes (Options.Claims)", CodeEntityTooLarge, m.limit)
	}
	m.used += n
	return nil
}

func (m *claimMemory) locked(f func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return f()
}

func (m *claimMemory) Add(_ context.Context, stored StoredClaim, payload io.Reader) error {
	// It is leased until it is whole.
	c := &memoryClaim{StoredClaim: stored, leased: true}
	err := m.locked(func() error {
		if m.claims[c.ID] != nil {
			return fmt.Errorf("pipestream: claim %v exists already", c.ID)
		}
		if err := m.reserve(c.cost()); err != nil {
			return err
		}
		m.claims[c.ID] = c
		return nil
	})
	if err != nil {
		return err
	}
	content := make([]byte, c.Size)
	_, err = io.ReadFull(payload, content)
	return m.locked(func() error {
		if c.payload, c.leased = content, false; err != nil {
			m.forget(c)
			return err
		}
		m.at(c.Expiry, func() {
			m.empty(c)
			m.at(c.Forget, func() { m.forget(c) })
		})
		return nil
	})
}

// at calls f with the store locked.
func (m *claimMemory) at(t time.Time, f func()) {
	time.AfterFunc(time.Until(t), func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		f()
	})
}

func (m *claimMemory) empty(c *memoryClaim) {
	m.used -= c.cost() - claimOverhead
	c.payload, c.Work, c.Size = nil, nil, 0
}

func (m *claimMemory) forget(c *memoryClaim) {
	m.used -= c.cost()
	delete(m.claims, c.ID)
}

func (m *claimMemory) available(id ClaimID) (*memoryClaim, error) {
	if c := m.claims[id]; c != nil && !c.leased && !c.spent {
		return c, nil
	}
	return nil, CodeClaimNotFound
}

func (m *claimMemory) Get(_ context.Context, id ClaimID) (StoredClaim, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := m.available(id)
	if err != nil {
		return StoredClaim{}, err
	}
	return c.StoredClaim, nil
}

func (m *claimMemory) Lease(_ context.Context, id ClaimID) (ClaimLease, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := m.available(id)
	if err != nil {
		return nil, err
	}
	if !time.Now().Before(c.Expiry) {
		return nil, CodeClaimExpired
	}
	c.leased = true
	lease := &memoryLease{Reader: bytes.NewReader(c.payload), store: m, claim: c, work: c.Work}
	lease.release = sync.OnceValue(func() error {
		return m.locked(func() error {
			c.leased = false
			return nil
		})
	})
	return lease, nil
}

type memoryLease struct {
	io.Reader
	store   *claimMemory
	claim   *memoryClaim
	work    []byte
	release func() error
}

func (l *memoryLease) Work() []byte { return l.work }

func (l *memoryLease) Close() error { return l.release() }

func (l *memoryLease) Save(_ context.Context, work []byte) error {
	return l.store.locked(func() error {
		if !time.Now().Before(l.claim.Expiry) {
			return CodeClaimExpired
		}
		err := l.store.reserve(int64(len(work) - len(l.claim.Work)))
		if err == nil {
			l.claim.Work = work
		}
		return err
	})
}

func (l *memoryLease) Spend(context.Context) error {
	return l.store.locked(func() error {
		l.claim.spent = true
		l.store.empty(l.claim)
		return nil
	})
}
