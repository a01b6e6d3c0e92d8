package ledger

// scopes are indexed by their IDs, which are low, since each end takes the lowest that is free.
// A peer that does not can make one of these take half a megabyte. Scope 0 is always there.
type scopes[S any] []*S

func (t scopes[S]) get(id uint16) *S {
	if int(id) >= len(t) {
		return nil
	}
	return t[id]
}

func (t *scopes[S]) set(id uint16, s *S) {
	if missing := int(id) + 1 - len(*t); missing > 0 {
		*t = append(*t, make([]*S, missing)...)
	}
	(*t)[id] = s
}

// all returns a copy without the gaps.
func (t scopes[S]) all() (all []*S) {
	for _, s := range t {
		if s != nil {
			all = append(all, s)
		}
	}
	return all
}
