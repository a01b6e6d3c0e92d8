// Package place encodes where an entity lies in its document, and carries that from a
// stage to the connection or pool on which the stage sends the entity on.
package place

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// A Place is a pipestream.Place, and converts to and from one.
type Place struct {
	Index    []int64
	Piece    bool
	Apart    bool
	SameName bool
}

// MaxDepth is the most indexes that Parse accepts. They take at most four times the memory of their text.
const MaxDepth = 1 << 16

// The letters that stand for a Place's flags.
const (
	pieceFlag    = 'p'
	apartFlag    = 'a'
	sameNameFlag = 'n'
)

// IsZero reports whether p is the place of a document that is one payload.
func (p Place) IsZero() bool {
	return len(p.Index) == 0 && !p.hasFlags()
}

func (p Place) hasFlags() bool { return p.Piece || p.Apart || p.SameName }

// Child returns the place of the part of p that has the given index. It has no flags.
func (p Place) Child(index int64) Place {
	indexes := make([]int64, len(p.Index)+1)
	copy(indexes, p.Index)
	indexes[len(p.Index)] = index
	return Place{Index: indexes}
}

// AppendIndex appends the indexes in decimal, with dots between them.
func AppendIndex(b []byte, indexes []int64) []byte {
	for i, index := range indexes {
		if i > 0 {
			b = append(b, '.')
		}
		b = strconv.AppendInt(b, index, 10)
	}
	return b
}

// Encode returns the indexes, and then a semicolon and the flags if there are any: "2.0.17;pa".
func (p Place) Encode() string { return string(p.Append(nil)) }

// Append appends what [Place.Encode] returns.
func (p Place) Append(b []byte) []byte {
	b = AppendIndex(b, p.Index)
	if p.hasFlags() {
		b = append(b, ';')
	}
	if p.Piece {
		b = append(b, pieceFlag)
	}
	if p.Apart {
		b = append(b, apartFlag)
	}
	if p.SameName {
		b = append(b, sameNameFlag)
	}
	return b
}

// Parse is the inverse of [Place.Encode]. It skips flags that it does not know, which a later release may add.
func Parse(text string) (Place, error) {
	indexes, flags, _ := strings.Cut(text, ";")
	p := Place{
		Piece:    strings.ContainsRune(flags, pieceFlag),
		Apart:    strings.ContainsRune(flags, apartFlag),
		SameName: strings.ContainsRune(flags, sameNameFlag),
	}
	if indexes == "" {
		return p, nil
	}

	depth := strings.Count(indexes, ".") + 1
	if depth > MaxDepth {
		return Place{}, fmt.Errorf("it has %d indexes, and the limit is %d", depth, MaxDepth)
	}
	p.Index = make([]int64, depth)
	for i := range p.Index {
		digits, rest, _ := strings.Cut(indexes, ".")
		index, err := strconv.ParseUint(digits, 10, 63)
		if err != nil {
			return Place{}, errors.New("an index is not a decimal number below 2^63")
		}
		p.Index[i] = int64(index)
		indexes = rest
	}
	return p, nil
}

type (
	rootKey  struct{}
	pieceKey struct{}
)

// WithRoot returns a context in which a document that is opened stands for the entity
// at p. Its root has that place, and the places of its parts extend it.
func WithRoot(ctx context.Context, p Place) context.Context {
	return context.WithValue(ctx, rootKey{}, p)
}

// Root returns the place that [WithRoot] gave ctx, or the zero Place.
func Root(ctx context.Context) Place {
	p, _ := ctx.Value(rootKey{}).(Place)
	return p
}

// AsPiece returns a context in which what is sent to a tree is a piece of a longer payload.
func AsPiece(ctx context.Context) context.Context {
	return context.WithValue(ctx, pieceKey{}, true)
}

// IsPiece reports whether ctx comes from [AsPiece].
func IsPiece(ctx context.Context) bool {
	return ctx.Value(pieceKey{}) != nil
}
