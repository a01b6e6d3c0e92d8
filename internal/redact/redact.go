// Package redact keeps the secrets of a URL out of errors and logs. Those are its
// userinfo, its query and its fragment, any of which may hold a token.
package redact

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// omitted stands for text that may be secret.
const omitted = "..."

var (
	schemePattern = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://`)
	// badPortPattern finds a port that is no number. It may be the start of a password, since
	// url.Parse drops all from a "#" on before it reports a URL.
	badPortPattern = regexp.MustCompile(`^([^/:\[]*):[0-9]*[^/0-9].*`)
	// urlPattern finds a whole URL in a message, or a path with a query.
	urlPattern    = regexp.MustCompile(`[a-zA-Z][a-zA-Z0-9+.-]*://[^\s"]*[^\s":,]|/[^\s"?]*\?[^\s"]*[^\s":,]`)
	quotedPattern = regexp.MustCompile(` ?"(\\.|[^"\\])*"`)
)

// URL returns the scheme, host and path of an address, which need not be valid.
func URL(address string) string {
	scheme := schemePattern.FindString(address)
	rest := address[len(scheme):]
	end := strings.IndexAny(rest, "?#")
	if end < 0 {
		end = len(rest)
	}

	u, err := url.Parse(address)
	wellFormed := err == nil && scheme != ""
	if wellFormed && u.User == nil {
		return scheme + rest[:end]
	}
	if wellFormed {
		authority, _, _ := strings.Cut(rest[:end], "/")
		return scheme + rest[strings.LastIndex(authority, "@")+1:end]
	}

	// A password that should have been escaped may have any character in it.
	start := strings.LastIndex(rest, "@") + 1
	if start > end {
		return scheme + omitted
	}
	return scheme + badPortPattern.ReplaceAllString(rest[start:end], "$1")
}

// Text returns a message with each URL in it cut down as by [URL].
func Text(message string) string {
	return urlPattern.ReplaceAllStringFunc(message, URL)
}

// Error cleans an error that url.Parse or an http.Client has just returned, perhaps
// through a library that wraps it. It changes the [*url.Error] in place, and returns
// it or an error that wraps it. Any other error is returned as it is.
func Error(err error) error {
	failure, ok := errors.AsType[*url.Error](err)
	if !ok {
		return err
	}
	text := err.Error()
	before := failure.Error()

	failure.URL = URL(failure.URL)
	failure.Err = cleanCause(failure)
	if err == error(failure) {
		return failure
	}
	return &rewordedError{text: Text(strings.Replace(text, before, failure.Error(), 1)), cause: failure}
}

// badLocation starts the error of net/http that quotes a redirect's target.
const badLocation = "failed to parse Location header"

// cleanCause returns the cause of a failure, reworded if it shows any part of a URL.
func cleanCause(failure *url.Error) error {
	cause := Error(failure.Err) // a RoundTripper may have a Client of its own
	if cause == nil {
		return nil
	}

	text := Text(cause.Error())
	if failure.Op == "parse" {
		text = quotedPattern.ReplaceAllString(text, "") // what it takes for a port may be a password
	}
	if strings.HasPrefix(text, badLocation) {
		text = badLocation
	}
	if text == cause.Error() {
		return cause
	}
	return &rewordedError{text: text, cause: cause}
}

// A rewordedError matches what its cause does, and does not show its text.
type rewordedError struct {
	text  string
	cause error
}

func (e *rewordedError) Error() string { return e.text }

func (e *rewordedError) Unwrap() error { return e.cause }

// Timeout passes on the answer that [url.Error.Timeout] asks its cause for.
func (e *rewordedError) Timeout() bool {
	cause, ok := e.cause.(interface{ Timeout() bool })
	return ok && cause.Timeout()
}
