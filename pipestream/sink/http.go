package sink

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/internal/redact"
	"github.com/triwire/triwire/internal/retryafter"
)

// HTTPOptions say how a sink talks to its server. The zero value gives the defaults.
type HTTPOptions struct {
	// Client makes the requests. Redirects are not followed, since that would turn
	// a POST into a GET. The default is [http.DefaultClient].
	Client *http.Client
	// Header is sent with each request, and is the place for credentials.
	Header http.Header
	// Timeout bounds each request. The default is 30 seconds.
	Timeout time.Duration
	// Attempts is how often a request is made, if it meets a 408, a 429, a 5xx or
	// the network. The default is 8, with waits that double from 200 ms to 30 s.
	Attempts int
	// MaxWait is the longest Retry-After that is waited out. With a longer one the
	// sink fails, and does not call early. The default is 5 minutes.
	MaxWait time.Duration
}

// withDefaults also replaces the Client with a copy that follows no redirect.
func (o *HTTPOptions) withDefaults() HTTPOptions {
	opts := option.Copy(o)
	option.Default(&opts.Timeout, 30*time.Second)
	option.Default(&opts.Attempts, 8)
	option.Default(&opts.MaxWait, 5*time.Minute)

	client := *cmp.Or(opts.Client, http.DefaultClient)
	client.CheckRedirect = func(*http.Request, []*http.Request) error {
		return http.ErrUseLastResponse
	}
	opts.Client = &client
	return opts
}

const (
	// maxReplyBytes is how much of a reply is read, and maxQuotedBytes how much of one an error shows.
	maxReplyBytes  = 64 << 20
	maxQuotedBytes = 300
	// maxDrainedBytes is how much is read of a reply that is not needed, to keep its connection.
	maxDrainedBytes = 64 << 10

	minRetryWait = 200 * time.Millisecond
	maxRetryWait = 30 * time.Second
)

// An endpoint is one URL that takes POSTs.
type endpoint struct {
	opts HTTPOptions
	url  *url.URL
	name string // stands for the URL in errors, since a URL may hold a secret

	// ignoresReply is set if the status says all, so that a 2xx counts whatever becomes of its body.
	ignoresReply bool
}

// newEndpoint returns the endpoint at an address. kind, such as "webhook", is what errors call it.
func newEndpoint(kind, address string, opts *HTTPOptions) (*endpoint, error) {
	u, err := url.Parse(address)
	if err != nil || !isHTTPURL(u) {
		return nil, fmt.Errorf("sink: the URL of the %s has to be http:// or https:// and a host", kind)
	}
	return &endpoint{
		opts: opts.withDefaults(),
		url:  u,
		name: "the " + kind + " at " + u.Host,
	}, nil
}

func isHTTPURL(u *url.URL) bool {
	return u.Host != "" && (u.Scheme == "http" || u.Scheme == "https")
}

// A transientError is a failure that a later attempt may not meet.
type transientError struct {
	error
	askedWait time.Duration // from the server's Retry-After
}

// retry calls try until it returns anything but a transientError, or the options allow no further attempt.
//
// It does not use a redial.Loop, which cuts a wait that is asked for to an hour: a sink never calls early.
func (e *endpoint) retry(ctx context.Context, try func() error) error {
	waits := backoff.Backoff{Min: minRetryWait, Max: maxRetryWait}
	for attempt := 1; ; attempt++ {
		err := try()
		if err == nil {
			return nil
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}

		transient, ok := errors.AsType[transientError](err)
		if !ok {
			return fmt.Errorf("%s: %w", e.name, err)
		}
		if attempt == e.opts.Attempts {
			return fmt.Errorf("%s: %w, after %d attempts (HTTPOptions.Attempts)", e.name, transient.error, attempt)
		}
		if transient.askedWait > e.opts.MaxWait {
			return fmt.Errorf("%s: %w, and asks for a wait of %v (HTTPOptions.MaxWait)", e.name, transient.error, transient.askedWait)
		}
		if err := waits.WaitAtLeast(ctx, transient.askedWait); err != nil {
			return err
		}
	}
}

// post makes one request, and returns the body of a 2xx reply.
func (e *endpoint) post(ctx context.Context, header http.Header, body []byte) ([]byte, error) {
	return e.do(ctx, http.MethodPost, header, body)
}

// do is post for any method.
func (e *endpoint) do(ctx context.Context, method string, header http.Header, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, e.opts.Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, e.url.String(), bytes.NewReader(body))
	if err != nil {
		return nil, redact.Error(err)
	}
	setHeaders(req, e.opts.Header)
	setHeaders(req, header)
	// The client takes the Host header from this field alone.
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host)

	resp, err := e.opts.Client.Do(req)
	if err != nil {
		// The error is a *url.Error, whose own text has the URL. What it wraps may quote one too.
		cause := errors.Unwrap(redact.Error(err))
		if _, isUntrusted := errors.AsType[*tls.CertificateVerificationError](err); isUntrusted {
			return nil, cause
		}
		return nil, transientError{error: cause}
	}
	defer resp.Body.Close()

	limit := int64(maxReplyBytes)
	if e.ignoresReply || !isSuccess(resp.StatusCode) {
		limit = maxDrainedBytes
	}
	reply, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	if !isSuccess(resp.StatusCode) {
		return nil, statusError(resp, reply)
	}
	if err != nil && !e.ignoresReply {
		return nil, transientError{error: err}
	}
	return reply, nil
}

func setHeaders(req *http.Request, header http.Header) {
	for name, values := range header {
		req.Header[http.CanonicalHeaderKey(name)] = values
	}
}

// statusError returns the error for a response that is not a 2xx, with the start of its body.
func statusError(resp *http.Response, body []byte) error {
	start := body[:min(len(body), maxQuotedBytes)]
	err := fmt.Errorf("it answers %d %s", resp.StatusCode, printable.String(redact.Text(string(start))))
	if isTransient(resp.StatusCode) {
		return transientError{error: err, askedWait: retryafter.Wait(resp.Header)}
	}
	return refusalError{error: err, status: resp.StatusCode}
}

// A refusalError is an answer that another attempt would get too.
type refusalError struct {
	error
	status int
}

func isSuccess(status int) bool { return status/100 == 2 }

func isTransient(status int) bool {
	return status == http.StatusRequestTimeout ||
		status == http.StatusTooManyRequests ||
		status >= http.StatusInternalServerError
}
