package lazily

import (
	"slices"
)

// maxIndexedIDs is the most IDs by which an audience is indexed. The Producer waits while
// that is done, so an audience with more is asked about each op instead.
const maxIndexedIDs = 4096

// A router divides the ops of a Delta among the audiences that may read only a part of the graph.
// An op costs what its own readers cost. The dispatcher's lock guards it.
type router struct {
	byID      map[NodeID][]*audience
	byPrefix  map[string][]*audience
	unindexed []*audience
}

// A portion is what one audience may read of the Delta that is being routed.
type portion struct {
	// ops point to copies, so a backlog does not keep alive what its peer may not read.
	ops  []*Op
	cost int // This is the sum of the costs of the ops.
	// needsSnapshot says that an ID has moved into or out of the audience's share. The edges
	// that move with it are in no op.
	needsSnapshot bool
}

func (p *portion) isEmpty() bool { return len(p.ops) == 0 && !p.needsSnapshot }

func newRouter() router {
	return router{byID: make(map[NodeID][]*audience), byPrefix: make(map[string][]*audience)}
}

func isIndexed(read NodeSet) bool {
	return !read.all && read.included.value().len() <= maxIndexedIDs
}

// add has ops routed to an audience, unless that may read them all.
func (r *router) add(a *audience) {
	if a.read == AllNodes() {
		return
	}
	if !isIndexed(a.read) {
		r.unindexed = append(r.unindexed, a)
		return
	}
	for _, id := range a.read.included.value().unpack() {
		r.byID[id] = append(r.byID[id], a)
	}
	for _, prefix := range a.read.prefixes.value().unpack() {
		r.byPrefix[prefix] = append(r.byPrefix[prefix], a)
	}
}

// remove undoes add.
func (r *router) remove(a *audience) {
	if !isIndexed(a.read) {
		r.unindexed = withoutAudience(r.unindexed, a)
		return
	}
	for _, id := range a.read.included.value().unpack() {
		unindex(r.byID, id, a)
	}
	for _, prefix := range a.read.prefixes.value().unpack() {
		unindex(r.byPrefix, prefix, a)
	}
}

func unindex[K comparable](index map[K][]*audience, key K, a *audience) {
	index[key] = withoutAudience(index[key], a)
	if len(index[key]) == 0 {
		delete(index, key)
	}
}

func withoutAudience(list []*audience, a *audience) []*audience {
	if i := slices.Index(list, a); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

// eachCandidate calls f with every audience that may read a node, and perhaps with others.
// It may do so twice for one audience.
func (r *router) eachCandidate(id NodeID, key string, f func(*audience)) {
	for _, a := range r.unindexed {
		f(a)
	}
	for _, a := range r.byID[id] {
		f(a)
	}
	for prefix := range prefixesOf(key) {
		for _, a := range r.byPrefix[prefix] {
			f(a)
		}
	}
}

// route fills in the portions of the audiences that ops concern, and returns those audiences.
// It applies the ops to keys, which may be nil.
func (r *router) route(ops []Op, keys *catalog) (concerned []*audience) {
	hasAudiences := len(r.byID)+len(r.byPrefix)+len(r.unindexed) > 0
	if !hasAudiences && keys == nil {
		return nil
	}

	portionOf := func(a *audience) *portion {
		if a.portion.isEmpty() {
			concerned = append(concerned, a)
		}
		return &a.portion
	}
	for i := range ops {
		op := &ops[i]
		if oldKey, moved := keys.movedFrom(op); moved {
			r.routeMove(op.Node, oldKey, portionOf)
		}
		r.routeOp(op, keys.subjectOf(op), portionOf)
		keys.apply(op)
	}
	return concerned
}

// routeOp adds an op to the portion of each audience that may read its subject.
func (r *router) routeOp(op *Op, about subject, portionOf func(*audience) *portion) {
	var copied *Op
	r.eachCandidate(about.id, about.key, func(a *audience) {
		if !a.read.hasSubject(about) {
			return
		}
		if copied == nil {
			copied = new(*op)
		}

		p := portionOf(a)
		hasItAlready := len(p.ops) > 0 && p.ops[len(p.ops)-1] == copied
		if !hasItAlready {
			p.ops = append(p.ops, copied)
			p.cost += opCost(op)
		}
	})
}

// routeMove marks the audiences that gain or lose a node because its ID had another key.
func (r *router) routeMove(n Node, oldKey string, portionOf func(*audience) *portion) {
	mark := func(a *audience) {
		if a.read.has(n.ID, oldKey) != a.read.HasNode(n) {
			portionOf(a).needsSnapshot = true
		}
	}
	r.eachCandidate(n.ID, oldKey, mark)
	r.eachCandidate(n.ID, n.Key, mark)
}
