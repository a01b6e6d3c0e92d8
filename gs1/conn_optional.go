package gs1

import (
	"context"
	"errors"

	"github.com/triwire/triwire/internal/guard"
)

// This file has the optional interfaces of a Conn. Each is looked for with find, so
// that a wrapper does not hide it. Those of the close are in package graceful.

// A connWrapper is a Conn that passes its frames to another.
type connWrapper interface {
	Unwrap() Conn
}

// A cursorWriter is a server's transport that carries cursors outside the frames, as
// SSE does. A feed takes the client's place from it, and waits for no Resume event.
type cursorWriter interface {
	// Resume returns what the client asked for when it connected.
	Resume() Resume
	// SendWithCursors sends each frame with the client's place once it has that frame.
	SendWithCursors(ctx context.Context, frames []Frame, cursorAfter func(i int) string) error
}

// A caughtUpAsker is a cursorWriter whose client may have asked for a CaughtUp event.
type caughtUpAsker interface {
	WantsCaughtUp() bool
}

// A connRequest is a client's request for a connection, such as one in HTTP, which can be
// refused in the transport's own way. A feed that has room accepts it, and serves the result.
// One that has none only returns its error. It is not looked for under a wrapper.
type connRequest interface {
	Accept() (Conn, error)
}

// A poster is a client's transport that only receives, and has another way to send a frame, as SSE has.
type poster interface {
	// Post returns nil once the feed's application has taken the frame. It works after Close too.
	Post(ctx context.Context, f Frame) error
}

// A cursorReader is the client's end of a cursorWriter. A Follower takes its place from it.
type cursorReader interface {
	// Cursor returns the cursor that came with the last frame, or "" if none did.
	Cursor() string
}

// A seqKeeper is a transport that has frames from before the session, as a file
// does. The session numbers each SID on from there, and not from 0.
type seqKeeper interface {
	// keptSeqs returns what the transport has of each SID.
	keptSeqs() table[sent]
}

// unwrap returns the Conn that conn wraps, or nil.
func unwrap(conn Conn) Conn {
	if wrapper, ok := conn.(connWrapper); ok {
		return wrapper.Unwrap()
	}
	return nil
}

// find returns conn, or the first Conn under it, that is a T.
func find[T any](conn Conn) (found T, ok bool) {
	for ; conn != nil; conn = unwrap(conn) {
		if found, ok := conn.(T); ok {
			return found, true
		}
	}
	return found, false
}

// innermost returns the Conn under all that wrap it.
func innermost(conn Conn) Conn {
	for {
		inner := unwrap(conn)
		if inner == nil {
			return conn
		}
		conn = inner
	}
}

// A keeperRecvError is how a seqKeeper, which only sends, refuses Recv. It carries
// the keeper out through any wrapper that passes the call on.
type keeperRecvError struct {
	keeper seqKeeper
}

func (e *keeperRecvError) Error() string { return errCannotRecv.Error() }

func (e *keeperRecvError) Unwrap() error { return errCannotRecv }

// findSeqKeeper returns the seqKeeper of conn, if it has one. To miss one would
// write seqs that readers drop as duplicates, so it is found even under a wrapper
// that merely embeds Conn and has no Unwrap.
func findSeqKeeper(conn Conn) (seqKeeper, bool) {
	if keeper, ok := find[seqKeeper](conn); ok {
		return keeper, true
	}
	if conn.Traits() != appendTraits {
		return nil, false
	}

	// Recv has to fail on a Conn that only sends. The ended context and the guard
	// are for one whose Recv was never meant to be called.
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	_, err := guard.Value("Conn.Recv", func() (Frame, error) {
		return conn.Recv(ended)
	})
	if refusal, ok := errors.AsType[*keeperRecvError](err); ok {
		return refusal.keeper, true
	}
	return nil, false
}
