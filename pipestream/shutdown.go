package pipestream

import (
	"fmt"
	"strings"
)

// A ShutdownError names the entities that a shutdown cut off.
type ShutdownError struct {
	// Unconfirmed is empty if every entity had ended here, and the peer may not have heard so.
	Unconfirmed []Unconfirmed
	// Err is why the shutdown did not wait for them.
	Err error
}

// An Unconfirmed entity had no final status when its connection closed.
// It may or may not have been processed.
type Unconfirmed struct {
	ID ID
	// Received says that the peer sent it. Otherwise this end did.
	Received bool
	// Header is zero for an entity that was only announced.
	Header Header
}

func (e *ShutdownError) Error() string {
	if len(e.Unconfirmed) == 0 {
		return fmt.Sprintf("pipestream: shut down while the peer may lack its last statuses or results: %v", e.Err)
	}
	const shown = 10
	var names []string
	for _, u := range e.Unconfirmed[:min(shown, len(e.Unconfirmed))] {
		if u.Received {
			names = append(names, "received "+u.ID.String())
		} else {
			names = append(names, "sent "+u.ID.String())
		}
	}
	if more := len(e.Unconfirmed) - shown; more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return fmt.Sprintf("pipestream: shut down with entities unconfirmed (%s): %v", strings.Join(names, ", "), e.Err)
}

func (e *ShutdownError) Unwrap() error { return e.Err }
