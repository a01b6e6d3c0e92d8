package ledger

// A scopeTable holds scopes by their IDs, and always has scope 0. The IDs are
// low, since each end takes the lowest that is free. A peer that takes high ones
// can make the table half a megabyte long, and no more.
type scopeTable[S any] []*S

// get returns the scope with that ID, or nil.
func (t scopeTable[S]) get(id uint16) *S {
	if int(id) >= len(t) {
		return nil
	}
	return t[id]
}

func (t *scopeTable[S]) set(id uint16, s *S) {
	if missing := int(id) + 1 - len(*t); missing > 0 {
		*t = append(*t, make([]*S, missing)...)
	}
	(*t)[id] = s
}

// all returns a copy without the gaps.
func (t scopeTable[S]) all() []*S {
	var all []*S
	for _, s := range t {
		if s != nil {
			all = append(all, s)
		}
	}
	return all
}
