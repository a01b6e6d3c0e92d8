// Package roster is a map that needs no hashing, since each key is a field that
// notes where its value is. Every entity enters and leaves five of them.
package roster

// A Place is a key, for one Roster. The zero value is not in it.
type Place struct{ ordinal int32 }

// A Roster has no order. The zero value is empty.
type Roster[T any] struct{ entries []entry[T] }

type entry[T any] struct {
	place *Place
	value *T
}

// Len returns the number of values.
func (r *Roster[T]) Len() int { return len(r.entries) }

// Add takes a Place that is not in the Roster.
func (r *Roster[T]) Add(p *Place, value *T) {
	r.entries = append(r.entries, entry[T]{p, value})
	p.ordinal = int32(len(r.entries))
}

// Get returns nil if p is not in the Roster.
func (r *Roster[T]) Get(p *Place) *T {
	if p.ordinal == 0 {
		return nil
	}
	return r.entries[p.ordinal-1].value
}

// Remove returns what Get would have.
func (r *Roster[T]) Remove(p *Place) *T {
	value, last := r.Get(p), len(r.entries)-1
	if value == nil {
		return nil
	}
	moved := r.entries[last]
	r.entries[p.ordinal-1], moved.place.ordinal = moved, p.ordinal
	r.entries[last], p.ordinal = entry[T]{}, 0
	r.entries = r.entries[:last]
	return value
}

// Values returns a copy, so that the caller may change the Roster as it goes.
func (r *Roster[T]) Values() []*T {
	values := make([]*T, len(r.entries))
	for i, e := range r.entries {
		values[i] = e.value
	}
	return values
}
