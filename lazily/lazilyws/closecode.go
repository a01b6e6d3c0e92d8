package lazilyws

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/prefix"
)

// tooLargeReason is the reason in a close frame that refuses a message. The peer parses the size out of it.
const tooLargeReason = "a message of %d bytes is above max_frame_size"

// cutOffPatience is how long a server that is being closed waits for a peer to answer its close frame.
const cutOffPatience = 100 * time.Millisecond

// A goodbye is the content of a close frame. Its reason never has the text of an
// error, which may be the application's, and is for the server's log alone.
type goodbye struct {
	code   websocket.StatusCode
	reason string
}

var (
	goodbyeNormal   = goodbye{websocket.StatusNormalClosure, ""}
	goodbyeLeaving  = goodbye{websocket.StatusGoingAway, "the server is going away"}
	goodbyeInvalid  = goodbye{websocket.StatusInvalidFramePayloadData, "invalid message"}
	goodbyeDenied   = goodbye{websocket.StatusPolicyViolation, "permission denied"}
	goodbyeInternal = goodbye{websocket.StatusInternalError, "internal error"}
	goodbyeFull     = goodbye{websocket.StatusTryAgainLater, "the server is full"}
)

// goodbyeFor returns what a server tells a peer whose connection ends with cause.
// oversize is how much has come of a message that was too large, if one was.
func goodbyeFor(cause error, oversize prefix.TooLarge) goodbye {
	_, isCrash := errors.AsType[*guard.PanicError](cause)
	_, isUndecodable := errors.AsType[*lazily.DecodeError](cause)
	_, isBadFrame := errors.AsType[*lazily.FrameError](cause)
	mismatch, isMismatch := errors.AsType[*lazily.HandshakeError](cause)
	limit, _ := option.Of(cause)

	// ErrDenied comes early, since it wraps whatever Authorize has returned.
	switch {
	case isCrash:
		return goodbyeInternal
	case errors.Is(cause, lazily.ErrDenied):
		return goodbyeDenied
	case limit == "Options.MaxConns":
		return goodbyeFull
	case isMismatch && mismatch.Field == "":
		return goodbye{websocket.StatusProtocolError, "the first message is not a handshake"}
	case isMismatch:
		return goodbye{websocket.StatusProtocolError, "handshake: " + mismatch.Field}
	case oversize > 0:
		return goodbyeTooLarge(oversize)
	case isUndecodable || isBadFrame:
		return goodbyeInvalid
	case errors.Is(cause, lazily.ErrInvalid):
		return goodbyeInternal // It is the server's own message that cannot be encoded.
	default:
		return goodbyeLeaving
	}
}

// goodbyeTooLarge refuses a message of either end's. A Replica tells which by the size: one
// that is within its own limit was its own, and is no reason not to connect again.
func goodbyeTooLarge(size prefix.TooLarge) goodbye {
	return goodbye{websocket.StatusMessageTooBig, fmt.Sprintf(tooLargeReason, uint32(size))}
}

// patience returns how long the peer has to answer. To close before it has would
// reset the connection, and that can cost the peer the close frame.
func (g goodbye) patience() time.Duration {
	if g == goodbyeLeaving {
		return cutOffPatience
	}
	return graceful.Linger
}

// refusalIn returns the error that stands for a server's close frame, or nil if that is no refusal.
func refusalIn(closed websocket.CloseError) error {
	for _, g := range []goodbye{goodbyeDenied, goodbyeFull, goodbyeInvalid, goodbyeInternal} {
		if g.code == closed.Code {
			return refusal(g)
		}
	}
	return nil
}

// A refusal is the end of a stream, for a reason that the server has given.
// It matches io.EOF, and lazily.ErrDenied if that is the reason.
type refusal goodbye

func (r refusal) Error() string {
	return fmt.Sprintf("lazilyws: the server closes with %d (%s)", r.code, r.reason)
}

func (r refusal) Is(target error) bool {
	if target == lazily.ErrDenied {
		return r.code == goodbyeDenied.code
	}
	return target == io.EOF
}

// HungUp tells a Replica that the server has ended the connection.
func (refusal) HungUp() {}
