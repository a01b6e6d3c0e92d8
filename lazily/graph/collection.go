package graph

import (
	"errors"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/triwire/triwire/lazily"
)

var (
	errNotOneSegment = errors.New("the name of an entry has to be one segment of a key: not empty, and with no slash")
	errKeyTaken      = errors.New("a node outside the collection has that key")
	errMirrored      = errors.New("the collection mirrors a replica, and changes only with that")
)

// A Collection is a set of named entries. Each is a cell whose key is the collection's
// prefix, a slash and its name, so peers read, write and are granted entries one by one.
// Adding, changing or removing one costs the same in a collection of any size.
//
// The errors of its methods are of the type [*Error].
type Collection[T any] struct {
	g        *Graph
	prefix   string
	opts     NodeOptions[T]
	canShare bool // A T can be modified in place.
	mirrored bool // The entries are hidden, and a Remote sets them.

	// g.mu guards the fields below.
	byName  map[string]*entry[T]
	entries []*entry[T]            // These are in no order, and have no gaps.
	failed  map[*entry[T]]struct{} // Only a mirrored entry can fail.
	folds   []*dirtySet

	members  *node // This trigger fires when an entry is added.
	contents *node // This trigger fires at every change.
}

// An entry is the owner of one cell of a Collection.
type entry[T any] struct {
	collection *Collection[T]
	cell       *Cell[T]
	name       string
	index      int // This is its place in collection.entries.
}

// NewCollection adds an empty collection under the prefix that has these segments. As in
// [lazily.NodeSet.WithPrefix], one that is empty or has a slash is an error, so a user's name
// cannot put entries in another's share. opts apply to each entry, and so may have neither an ID nor a Key.
func NewCollection[T any](s Scope, segments []string, opts *NodeOptions[T]) (c *Collection[T], err error) {
	prefix := strings.Join(segments, "/")
	if _, err := lazily.Nodes().WithPrefix(segments...); err != nil {
		return nil, &Error{Key: prefix, Err: err}
	}
	o := withDefaults(opts)
	if o.ID != 0 || o.Key != "" {
		return nil, &Error{Key: prefix, Err: errors.New("the options of a collection may have neither an ID nor a Key")}
	}
	const shortestName = "/x"
	if err := checkTagAndKey(o.Type.Tag, prefix+shortestName); err != nil {
		return nil, &Error{Key: prefix, Err: err}
	}

	inScope(s, func(g *Graph) { c = newCollectionLocked(g, prefix, o) })
	return c, nil
}

func newCollectionLocked[T any](g *Graph, prefix string, opts NodeOptions[T]) *Collection[T] {
	c := &Collection[T]{
		g:        g,
		prefix:   prefix,
		opts:     opts,
		canShare: canShareMemory(reflect.TypeFor[T]()),
		byName:   make(map[string]*entry[T]),
		members:  g.newTriggerLocked(prefix),
		contents: g.newTriggerLocked(prefix),
	}
	g.onRollbackLocked(c.disposeLocked)
	return c
}

// Set gives the entry name the value v, and adds it if there is none. It refuses a name that
// is not exactly one segment of a key, so the name may be a user's text. An error changes nothing.
func (c *Collection[T]) Set(s Scope, name string, v T) (err error) {
	c.contents.inBatch(s, func() {
		err = c.checkWritableLocked()
		if err != nil {
			return
		}
		if e := c.byName[name]; e != nil {
			e.cell.setLocked(v)
			return
		}
		err = c.addLocked(name, v)
	})
	return err
}

// Delete removes the entry name, or fails with [lazily.ErrNotFound].
func (c *Collection[T]) Delete(s Scope, name string) (err error) {
	c.contents.inBatch(s, func() {
		err = c.checkWritableLocked()
		if err != nil {
			return
		}
		e := c.byName[name]
		if e == nil {
			err = c.entryError(name, lazily.ErrNotFound)
			return
		}
		e.cell.dispose()
	})
	return err
}

// Get returns the value of the entry name, or fails with [lazily.ErrNotFound].
func (c *Collection[T]) Get(s Scope, name string) (v T, err error) {
	c.contents.inBatch(s, func() {
		e := c.byName[name]
		switch {
		case c.contents.disposed:
			err = c.contents.err
		case e == nil:
			err = c.entryError(name, lazily.ErrNotFound)
		case e.cell.err != nil:
			err = e.cell.err
		default:
			v = e.cell.current
		}
	})
	return v, err
}

// Names returns the names of the entries, in order.
func (c *Collection[T]) Names(s Scope) (names []string) {
	c.contents.inBatch(s, func() { names = slices.Collect(maps.Keys(c.byName)) })
	slices.Sort(names)
	return names
}

// Read returns the entry name to a computation, and whether there is one. The computation
// runs again when that entry changes or goes, or while there is none, when any is added.
func (c *Collection[T]) Read(t *Tracker, name string) (v T, ok bool) {
	t.checkGraph(c.g)
	e := c.byName[name]
	if e == nil {
		t.read(c.members)
		return v, false
	}
	return e.cell.Read(t), true
}

// All returns the entries to a computation, in the order of their names. The computation
// runs again at every change: for a total, [NewSum] and [NewFold] cost far less.
func (c *Collection[T]) All(t *Tracker) iter.Seq2[string, T] {
	c.readContents(t)
	return func(yield func(string, T) bool) {
		t.checkRunning()
		for _, name := range slices.Sorted(maps.Keys(c.byName)) {
			if !yield(name, c.byName[name].cell.current) {
				return
			}
		}
	}
}

// readContents makes a computation depend on every entry, and ends it if one has failed.
func (c *Collection[T]) readContents(t *Tracker) {
	t.read(c.contents)
	for e := range c.failed {
		t.read(&e.cell.node)
	}
}

// Dispose removes every entry. Using the collection then fails with [ErrDisposed], and so
// does whatever still depends on it. A second call does nothing.
func (c *Collection[T]) Dispose(s Scope) { c.contents.inBatch(s, c.disposeLocked) }

func (c *Collection[T]) disposeLocked() {
	for len(c.entries) > 0 {
		c.entries[len(c.entries)-1].cell.dispose()
	}
	c.members.dispose()
	c.contents.dispose()
}

func (c *Collection[T]) keyOf(name string) string {
	if c.prefix == "" {
		return name // Only a mirror can have no prefix.
	}
	return c.prefix + "/" + name
}

func (c *Collection[T]) entryError(name string, cause error) error {
	return &Error{Key: c.keyOf(name), Err: cause}
}

func (c *Collection[T]) checkWritableLocked() error {
	if c.mirrored {
		return c.contents.newError(errMirrored)
	}
	return c.contents.err
}

// addLocked adds an entry that is a node of the graph, or returns why it cannot.
func (c *Collection[T]) addLocked(name string, v T) error {
	if name == "" || strings.Contains(name, "/") {
		return c.entryError(name, errNotOneSegment)
	}
	e := c.newEntry(name)
	if len(c.g.keys.At(e.cell.key)) > 0 {
		return c.entryError(name, errKeyTaken)
	}
	if err := c.g.checkNewLocked(&e.cell.node, 0); err != nil {
		return c.entryError(name, err)
	}

	c.g.admitLocked(&e.cell.node, 0)
	e.cell.startLocked(v)
	e.insertAt(len(c.entries))
	return nil
}

func (c *Collection[T]) newEntry(name string) *entry[T] {
	cell := newCell(&c.opts, c.canShare)
	cell.g = c.g
	cell.key = c.keyOf(name)

	// The name is cut from the key, so that it holds no larger text of the caller's.
	e := &entry[T]{collection: c, cell: cell, name: cell.key[len(cell.key)-len(name):]}
	cell.owner = e
	return e
}

// insertAt puts the entry at an index, and the one that was there at the end. g.mu must be held.
func (e *entry[T]) insertAt(index int) {
	c := e.collection
	c.byName[e.name] = e
	c.entries = append(c.entries, e)
	last := len(c.entries) - 1
	c.placeLocked(c.entries[index], last)
	c.placeLocked(e, index)
	e.noteFailure()

	c.members.fire()
	c.contents.fire()
}

// cellDisposed removes the entry, and fills its place with the last one.
func (e *entry[T]) cellDisposed() {
	c := e.collection
	index := e.index
	last := len(c.entries) - 1
	c.placeLocked(c.entries[last], index)
	c.entries = slices.Delete(c.entries, last, last+1)
	c.markDirtyLocked(last)
	delete(c.byName, e.name)
	delete(c.failed, e)

	c.contents.fire()
}

// cellRestored puts the entry back where it was, so that a fold of floats rounds as it did.
func (e *entry[T]) cellRestored() { e.insertAt(e.index) }

func (e *entry[T]) cellChanged() {
	e.noteFailure()
	e.collection.markDirtyLocked(e.index)
	e.collection.contents.fire()
}

// noteFailure has the entry among the failed ones if its cell has an error. g.mu must be held.
func (e *entry[T]) noteFailure() {
	if e.cell.err == nil {
		delete(e.collection.failed, e)
	} else {
		e.collection.failed[e] = struct{}{}
	}
}

func (c *Collection[T]) placeLocked(e *entry[T], index int) {
	c.entries[index] = e
	e.index = index
	c.markDirtyLocked(index)
}

// markDirtyLocked tells the folds that what is at an index has changed, and forgets those that are gone.
func (c *Collection[T]) markDirtyLocked(index int) {
	c.folds = slices.DeleteFunc(c.folds, (*dirtySet).detachIfDisposed)
	for _, dirty := range c.folds {
		dirty.add(index)
	}
}
