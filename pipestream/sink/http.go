package sink

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/printable"
)

// HTTPOptions say how a sink talks to its server. The zero value gives the defaults.
type HTTPOptions struct {
	// Client makes the requests. Redirects are not followed, since that would turn
	// a POST into a GET. The default is [http.DefaultClient].
	Client *http.Client
	// Header is sent with each, and is the place for credentials.
	Header http.Header
	// Timeout bounds each. The default is 30 seconds.
	Timeout time.Duration
	// Attempts is how often a request is made, if it meets a 408, a 429, a 5xx or
	// the network. The default is 8, with waits that double from 200 ms to 30 s.
	Attempts int
	// MaxWait is the longest Retry-After that is waited out. With a longer one the
	// sink fails, and does not call early. The default is 5 minutes.
	MaxWait time.Duration
}

const maxReply = 64 << 20

// An endpoint is one URL that takes POSTs.
type endpoint struct {
	HTTPOptions
	url  string
	name string // for errors, since a URL may hold a secret
}

func newEndpoint(what, address string, o HTTPOptions, path ...string) (*endpoint, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("sink: the URL of the %s has to be http:// or https:// and a host", what)
	}
	client := *cmp.Or(o.Client, http.DefaultClient)
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	o.Client, o.Timeout = &client, cmp.Or(max(o.Timeout, 0), 30*time.Second)
	o.Attempts, o.MaxWait = cmp.Or(max(o.Attempts, 0), 8), cmp.Or(max(o.MaxWait, 0), 5*time.Minute)
	if len(path) > 0 {
		u = u.JoinPath(path...)
	}
	return &endpoint{o, u.String(), "the " + what + " at " + u.Host}, nil
}

// A setback is a failure that may pass.
type setback struct {
	error
	after time.Duration // the least to wait, as the server asks
}

// retry calls try until it gives anything but a setback.
func (e *endpoint) retry(ctx context.Context, try func() error) error {
	waits := backoff.Backoff{Min: 200 * time.Millisecond, Max: 30 * time.Second}
	for attempt := 1; ; attempt++ {
		err := try()
		s, passing := errors.AsType[setback](err)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case !passing:
			return fmt.Errorf("%s: %w", e.name, err)
		case attempt == e.Attempts:
			return fmt.Errorf("%s: %w, after %d attempts (HTTPOptions.Attempts)", e.name, s.error, attempt)
		case s.after > e.MaxWait:
			return fmt.Errorf("%s: %w, and asks for a wait of %v (HTTPOptions.MaxWait)", e.name, s.error, s.after)
		}
		if err := waits.WaitAtLeast(ctx, s.after); err != nil {
			return err
		}
	}
}

func mayPass(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests || status >= 500
}

// post returns the body of a 2xx reply.
func (e *endpoint) post(ctx context.Context, header http.Header, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	for _, fields := range [...]http.Header{e.Header, header} {
		for name, values := range fields {
			req.Header[http.CanonicalHeaderKey(name)] = values
		}
	}
	resp, err := e.Client.Do(req)
	if err != nil {
		return nil, setback{error: errors.Unwrap(err)} // without the URL
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if resp.StatusCode/100 == 2 {
		if err != nil {
			return nil, setback{error: err}
		}
		return reply, nil
	}
	err = fmt.Errorf("it answers %d %s", resp.StatusCode, printable.String(string(reply[:min(len(reply), 300)])))
	if mayPass(resp.StatusCode) {
		return nil, setback{err, retryAfter(resp.Header.Get("Retry-After"))}
	}
	return nil, err
}

// retryAfter reads a number of seconds or a date.
func retryAfter(text string) time.Duration {
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(text); err == nil {
		return time.Until(date)
	}
	return 0
}
