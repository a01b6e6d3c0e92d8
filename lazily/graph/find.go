package graph

import (
	"fmt"
	"reflect"

	"github.com/triwire/triwire/lazily"
)

// FindCell returns the cell that has key. The error is an [*Error], which matches
// [lazily.ErrNotFound] if no node has the key, and [lazily.ErrWrongType] if its node is
// not a cell of T. A key that several nodes have is an error too.
func FindCell[T any](s Scope, key string) (*Cell[T], error) { return find[*Cell[T]](s, key) }

// FindSlot is [FindCell] for a slot, a memo or a signal.
func FindSlot[T any](s Scope, key string) (*Slot[T], error) { return find[*Slot[T]](s, key) }

func find[Handle any](s Scope, key string) (found Handle, err error) {
	inScope(s, func(g *Graph) {
		nodes := g.keys.At(key)
		if cause := checkOnlyOne(len(nodes)); cause != nil {
			err = &Error{Key: key, Err: cause}
			return
		}

		n := nodes[0]
		var ok bool
		found, ok = n.handle.(Handle)
		if !ok {
			err = n.newError(fmt.Errorf("%w: it is a %T, not a %v", lazily.ErrWrongType, n.handle, reflect.TypeFor[Handle]()))
		}
	})
	return found, err
}

// checkOnlyOne returns why a key that count nodes have does not name a node, or nil.
func checkOnlyOne(count int) error {
	switch count {
	case 0:
		return lazily.ErrNotFound
	case 1:
		return nil
	}
	return fmt.Errorf("%d nodes have that key", count)
}
