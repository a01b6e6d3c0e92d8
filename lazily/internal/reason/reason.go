// Package reason carries an error to another process as text: a code, a colon and a space,
// and words for people. The code says which sentinel the error matches.
package reason

import (
	"errors"
	"strings"

	"github.com/triwire/triwire/internal/guard"
)

const (
	// MaxBytes bounds the words of a reason.
	MaxBytes = 400

	// otherCode is for an error that matches no sentinel, such as an application's own.
	otherCode = "refused"
	separator = ": "
)

// A Code is the name of a sentinel on the wire.
type Code struct {
	Name string
	Err  error
}

// A Table lists codes. An error gets the first that it matches.
type Table []Code

// Encode returns the reason for an error. Of a panic, it tells only where that was.
func (t Table) Encode(err error) string {
	words := err.Error()
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		words = crash.Redacted()
	}
	words = strings.ToValidUTF8(words[:min(len(words), MaxBytes)], "\ufffd")

	for _, code := range t {
		if errors.Is(err, code.Err) {
			return code.Name + separator + words
		}
	}
	return otherCode + separator + words
}

// Decode returns the error that a reason stands for. A reason with no known code is all words.
func (t Table) Decode(reason string) error {
	name, words, _ := strings.Cut(reason, separator)
	for _, code := range t {
		if code.Name == name {
			return &remoteError{words: words, sentinel: code.Err}
		}
	}
	if name == otherCode {
		return errors.New(words)
	}
	return errors.New(reason)
}

// A remoteError has the text of an error of another process, and matches the same sentinel.
type remoteError struct {
	words    string
	sentinel error
}

func (e *remoteError) Error() string { return e.words }
func (e *remoteError) Unwrap() error { return e.sentinel }
