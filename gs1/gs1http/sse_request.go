package gs1http

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/internal/redact"
	"github.com/triwire/triwire/internal/redirect"
	"github.com/triwire/triwire/internal/retryafter"
	"github.com/triwire/triwire/internal/stall"
)

const (
	// postedFramesType is the media type of the frames that a client posts.
	postedFramesType = "application/gs1"
	// maxReasonBytes is how much of a server's refusal an error quotes.
	maxReasonBytes = 256
)

// An sseEndpoint makes the requests of an SSE client: a GET for the stream, and a POST for each frame.
type sseEndpoint struct {
	url  url.URL
	opts *Options
}

// A streamWish is what a client asks for in its request, since it cannot say so on the stream.
type streamWish struct {
	from     gs1.Resume
	caughtUp bool // the client wants to be told when it has caught up
}

func dialSSE(ctx context.Context, u url.URL, wish streamWish, opts *Options) (gs1.Conn, error) {
	endpoint := &sseEndpoint{url: u, opts: opts}
	client := redirect.Client(opts.client())
	client.Transport = newProbingTransport(ctx, client.Transport, opts.patience())

	// The response has to outlive ctx. Ending its own context closes its body.
	responseCtx, endResponse := context.WithCancel(context.WithoutCancel(ctx))
	req, err := endpoint.newStreamRequest(responseCtx, wish)
	if err != nil {
		endResponse()
		return nil, err
	}

	var resp *http.Response
	err = stall.Abortable(ctx, endResponse, func() (err error) {
		resp, err = client.Do(req)
		return redact.Error(err)
	})
	if err == nil {
		err = checkEventStream(resp)
	}
	if err != nil {
		endResponse()
		return nil, err
	}
	return newSSEReader(endpoint, resp.Body, endResponse, wish.from.Cursor), nil
}

// newRequest returns a request with the caller's headers, and query in place of the URL's own.
func (e *sseEndpoint) newRequest(ctx context.Context, method, query string, body io.Reader) (*http.Request, error) {
	u := e.url
	u.RawQuery = query
	req, err := http.NewRequestWithContext(ctx, method, u.String(), body)
	if err != nil {
		return nil, redact.Error(err)
	}
	req.Host = e.opts.Header.Get("Host")
	req.Header = e.opts.header()
	return req, nil
}

// newStreamRequest returns the request for a stream that goes on from a client's place.
func (e *sseEndpoint) newStreamRequest(ctx context.Context, wish streamWish) (*http.Request, error) {
	// The caller's own query stays as it was written.
	query := e.url.RawQuery
	for _, sid := range wish.from.Resync {
		if query != "" {
			query += "&"
		}
		query += resyncParam + "=" + strconv.FormatUint(sid, 10)
	}
	req, err := e.newRequest(ctx, http.MethodGet, query, nil)
	if err != nil {
		return nil, err
	}

	req.Header.Set("Accept", eventStream)
	req.Header.Set("Cache-Control", "no-cache")
	if wish.from.Cursor != "" {
		req.Header.Set(cursorHeader, wish.from.Cursor)
	}
	if wish.caughtUp {
		req.Header.Set(caughtUpHeader, "1")
	}
	return req, nil
}

func checkEventStream(resp *http.Response) error {
	if resp.StatusCode != http.StatusOK {
		return retryafter.Attach(&StatusError{resp.StatusCode}, resp.Header)
	}
	mediaType, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	if mediaType != eventStream {
		return refusal(fmt.Sprintf("the server sends %.60q, and not an event stream", mediaType))
	}
	return nil
}

// post sends one frame. It never tries again, since the application may have taken the frame.
func (e *sseEndpoint) post(ctx context.Context, f gs1.Frame) error {
	var body bytes.Buffer
	if err := newEncoder(e.opts.limits().sent).encode(&body, f); err != nil {
		return err
	}

	patience := e.opts.patience()
	silence := fmt.Errorf("gs1http: the server has not answered for %v (Options.Timeout): %w", patience, gs1.ErrSilent)
	ctx, watchdog := stall.Watch(ctx, patience, silence)
	defer watchdog.Release()
	watchdog.Start()

	req, err := e.newRequest(ctx, http.MethodPost, withoutPlace(e.url.RawQuery), &body)
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", postedFramesType)

	resp, err := keepingPosts(redirect.Client(e.opts.client())).Do(req)
	if err != nil {
		return cmp.Or(context.Cause(ctx), redact.Error(err))
	}
	defer resp.Body.Close()
	return checkTaken(resp)
}

// withoutPlace returns a query without the parameters that say where a stream starts.
func withoutPlace(query string) string {
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		name, _, _ := strings.Cut(param, "=")
		return name == cursorParam || name == resyncParam
	})
	return strings.Join(params, "&")
}

// keepingPosts makes client repeat a POST where a redirect points, as it does the
// stream's GET. After a 301 or a 302, net/http would send a GET without the frame.
func keepingPosts(client *http.Client) *http.Client {
	check := client.CheckRedirect
	client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		if req.Response.StatusCode == http.StatusSeeOther {
			return http.ErrUseLastResponse // the server may have acted on the frame
		}

		first := via[0]
		body, err := first.GetBody()
		if err != nil {
			return err
		}
		req.Method = first.Method
		req.Body = body
		req.GetBody = first.GetBody
		req.ContentLength = first.ContentLength
		req.Header.Set("Content-Type", postedFramesType)
		return check(req, via)
	}
	return client
}

// checkTaken returns nil if the answer to a POST says that the application has the frame.
// A 200 does not: it is what a login page answers, or a server that streams to any request.
func checkTaken(resp *http.Response) error {
	if resp.StatusCode == http.StatusNoContent {
		return nil
	}
	var err error = &StatusError{resp.StatusCode}
	if reason := readReason(resp); reason != "" {
		err = fmt.Errorf("%w: %s", err, reason)
	}
	return retryafter.Attach(err, resp.Header)
}

// readReason returns the first line of a response in plain text, fit to be shown.
func readReason(resp *http.Response) string {
	mediaType, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	if mediaType != "text/plain" {
		return ""
	}
	start, _ := io.ReadAll(io.LimitReader(resp.Body, maxReasonBytes)) // the status stands without it
	line, _, _ := strings.Cut(string(start), "\n")
	return printable.String(redact.Text(strings.TrimSpace(line)))
}
