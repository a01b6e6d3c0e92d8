// Package retryafter reads HTTP's Retry-After. It is apart from package redial,
// whose other users should not have to link net/http.
package retryafter

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/redial"
)

// secondsBits keeps a number of seconds within a Duration.
const secondsBits = 31

// Wait returns the pause that a response's header asks for, or 0.
func Wait(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	seconds, err := strconv.ParseUint(value, 10, secondsBits)
	if err == nil || errors.Is(err, strconv.ErrRange) { // the result is then the largest
		return time.Duration(seconds) * time.Second
	}

	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	// The date is by the server's clock, which may differ from ours.
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(until.Sub(now), 0)
}

// Attach returns err with the pause that header asks for, for a [redial.Loop] to keep.
// Without one it returns err itself.
func Attach(err error, header http.Header) error {
	if wait := Wait(header); wait > 0 {
		return redial.After(err, wait)
	}
	return err
}
