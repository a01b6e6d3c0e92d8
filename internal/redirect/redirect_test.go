package redirect_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/redirect"
)

// A tour redirects each request to the next of its stops, and records the last header.
type tour struct {
	stops  []string
	header http.Header
}

func (t *tour) RoundTrip(req *http.Request) (*http.Response, error) {
	t.header = req.Header
	resp := &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: http.NoBody, Request: req}
	if len(t.stops) > 0 {
		resp.StatusCode = http.StatusFound
		resp.Header.Set("Location", t.stops[0])
		t.stops = t.stops[1:]
	}
	return resp, nil
}

func get(t *testing.T, client *http.Client) {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://a.test/?token=secret", nil)
	require.NoError(t, err)
	req.Header = http.Header{"Authorization": {"secret"}, "x-api-key": {"secret"}, "Accept": {"*/*"}}
	resp, err := redirect.Client(client).Do(req)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
}

func TestAnotherHostGetsTheHeadersThatNetHTTPGivesItButNoReferer(t *testing.T) {
	server := &tour{stops: []string{"https://b.test/"}}
	get(t, &http.Client{Transport: server})
	require.Equal(t, http.Header{"Accept": {"*/*"}, "x-api-key": {"secret"}}, server.header)
}

func TestCheckRedirectHasTheLastWord(t *testing.T) {
	server := &tour{}
	for range 15 {
		server.stops = append(server.stops, "https://b.test/")
	}
	get(t, &http.Client{Transport: server, CheckRedirect: func(req *http.Request, via []*http.Request) error {
		req.Header.Set("Authorization", via[0].Header.Get("Authorization"))
		return nil
	}})
	require.Equal(t, "secret", server.header.Get("Authorization"))
}
