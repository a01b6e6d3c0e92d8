// Package spare keeps records to be used again.
package spare

import "sync"

// A Pool is safe for concurrent use. The zero value is empty.
type Pool[T any] struct{ pool sync.Pool }

// Get is like new(T).
func (p *Pool[T]) Get() *T {
	if record, ok := p.pool.Get().(*T); ok {
		return record
	}
	return new(T)
}

// Put clears a record to which nothing points any more, and keeps it.
func (p *Pool[T]) Put(record *T) {
	var zero T
	*record = zero
	p.pool.Put(record)
}
