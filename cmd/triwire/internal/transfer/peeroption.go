package transfer

import (
	"errors"
	"regexp"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// peerReasons are the reasons in which a processor's library names one of its own
// options. Each pattern covers a reason from its start to that name, which is its
// group. What a handler or a command said has another code and another start.
var peerReasons = map[pipestream.Code]*regexp.Regexp{
	pipestream.CodeInternal:       regexp.MustCompile(`^\d+ workers were lost with it \((pipenats\.Options\.MaxDeliveries)\)`),
	pipestream.CodeEntityTooLarge: regexp.MustCompile(`^the payload is above the limit of \d+ bytes \((Options\.MaxEntityBytes)\)$`),
}

// WithPeerOption adds to a processor's error, as data, the option that its reason
// names, since only a code and a text cross the wire. It returns any other error as it is.
func WithPeerOption(err error) error {
	failure, ok := errors.AsType[*pipestream.Error](err)
	if !ok || !failure.Remote {
		return err
	}
	pattern, ok := peerReasons[failure.Code]
	if !ok {
		return err
	}
	match := pattern.FindStringSubmatch(failure.Reason)
	if match == nil {
		return err
	}
	return &peerOptionError{err: err, name: option.Name(match[1])}
}

// A peerOptionError has the text of err, and wraps the option that this text names.
type peerOptionError struct {
	err  error
	name option.Name
}

func (e *peerOptionError) Error() string   { return e.err.Error() }
func (e *peerOptionError) Unwrap() []error { return []error{e.err, e.name} }
