// Package freelist keeps records to be used again, which spares the garbage
// collector most of what a small entity would leave behind.
package freelist

import "sync"

// A List is safe for concurrent use. The zero value is empty.
type List[T any] struct {
	pool sync.Pool
}

// Get is like new(T).
func (l *List[T]) Get() *T {
	if record, ok := l.pool.Get().(*T); ok {
		return record
	}
	return new(T)
}

// Put clears a record to which nothing points any more, and keeps it.
func (l *List[T]) Put(record *T) {
	var zero T
	*record = zero
	l.pool.Put(record)
}
