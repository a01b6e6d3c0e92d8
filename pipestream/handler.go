package pipestream

import (
	"context"
	"io"
)

// A Handler processes one leaf: an entity that has no parts.
//
// It reads the payload from e.Body, and may write a result to w. If it returns
// nil and the payload's checksum is right, the entity is complete and its result
// counts. Otherwise the entity fails alone, and its sender is told the error's
// text and [Code], which is [CodeHandlerFailed] unless the error wraps another.
// A panic fails the entity too. The sender's [Policy] may have it retried, unless the error is
// [Permanent], and the Handler may return a [*Yield] or a [*Deferral]. Each attempt writes its own result.
//
// ctx ends when the entity is withdrawn, the attempt times out or the connection closes. Neither w nor
// e.Body may be used after the Handler returns.
type Handler interface {
	ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error
}

// HandlerFunc makes a [Handler] of a function.
type HandlerFunc func(ctx context.Context, w *ResultWriter, e *Entity) error

// ServeEntity calls f.
func (f HandlerFunc) ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error {
	return f(ctx, w, e)
}

// An Entity is a payload that the peer sent.
type Entity struct {
	Header
	ID ID
	// Body is the payload. If its length or checksum is wrong, an [*Error] comes in
	// place of io.EOF. So commit nothing before io.EOF, or set [Options.VerifyFirst].
	// A payload that has been verified is an [io.Seeker] and an [io.ReaderAt] too.
	Body io.Reader
	// Size is the payload's length as its sender declared it, or -1.
	Size int64
	// Checksum is the payload's SHA-256 as its sender declared it.
	Checksum [32]byte
	// Parent is the tree that the entity is a part of, or nil. It has no Body, and
	// is shared with other handlers, so it must not be modified.
	Parent *Entity
	// Place is where the entity lies in its document.
	Place Place
	// Peer is who sent it, and must not be modified.
	Peer *Peer
	// Conn is the connection that it came on. It is nil for a worker behind a gateway.
	Conn *Conn

	// Retries is how many attempts have failed before this one, at any processor of a [Pool],
	// or at one that has sent the entity on and makes its retries.
	Retries int
	// Resumed is where the Handler stopped, if it is now going on after a [Yield]
	// or a [Deferral]. Body starts at the beginning all the same.
	Resumed *StoppingPoint
	// Claim is the claim that is being redeemed, or 0.
	Claim ClaimID
}

// Lookup returns the metadata under key, of the entity or else of the nearest tree above it.
func (e *Entity) Lookup(key string) (value string, ok bool) {
	for ; e != nil; e = e.Parent {
		if value, ok := e.Metadata[key]; ok {
			return value, true
		}
	}
	return "", false
}
