package s3_test

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/storage/s3"
)

// A cannedTransport answers each request itself, so that none leaves the process.
type cannedTransport struct {
	status   int
	body     string
	requests []*http.Request
}

func (c *cannedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	c.requests = append(c.requests, r)
	w := httptest.NewRecorder()
	w.WriteHeader(c.status)
	w.Body.WriteString(c.body)
	return w.Result(), nil
}

func (c *cannedTransport) store(t *testing.T, endpoint, region string) *s3.Store {
	store, err := s3.New(s3.Config{Endpoint: endpoint, Region: region, Bucket: "bucket", AccessKey: "a", SecretKey: "b", Transport: c})
	require.NoError(t, err)
	return store
}

func TestRegionFollowsTheEndpoint(t *testing.T) {
	for _, c := range []struct{ host, given, want string }{
		{"s3.ap-south-1.amazonaws.com", "", "ap-south-1"},
		{"s3.dualstack.eu-north-1.amazonaws.com:443", "", "eu-north-1"},
		{"s3-us-west-2.amazonaws.com", "", "us-west-2"},
		{"s3.cn-north-1.amazonaws.com.cn", "", "cn-north-1"},
		{"bucket.vpce-1a2b-3c4d.s3.eu-west-2.vpce.amazonaws.com", "", "eu-west-2"},
		{"s3.us-west-004.backblazeb2.com", "", "us-west-004"},
		{"s3.fr-par.scw.cloud", "", "fr-par"},
		{"s3.amazonaws.com", "", "us-east-1"},
		{"s3.amazonaws.com", "sa-east-1", "sa-east-1"},
		{"s3.office.example", "", "us-east-1"},
	} {
		server := &cannedTransport{status: http.StatusOK}
		require.NoError(t, server.store(t, "https://"+c.host, c.given).Put(t.Context(), "key", strings.NewReader("x")))
		require.Len(t, server.requests, 1, "the server is not asked for the region")
		require.Contains(t, server.requests[0].Header.Get("Authorization"), "/"+c.want+"/s3/", c.host)
		if strings.Contains(c.host, "amazonaws") {
			require.Contains(t, server.requests[0].URL.Host, c.want)
		}
	}
}

func TestAnUnknownRegionOfAmazonIsRefused(t *testing.T) {
	server := new(cannedTransport)
	_, err := s3.New(s3.Config{Endpoint: "https://s3.xx-west-9.amazonaws.com", Bucket: "bucket", AccessKey: "a", SecretKey: "b", Transport: server})
	require.ErrorContains(t, err, `"xx-west-9" would go to us-east-1`)
	require.Empty(t, server.requests)
}

func TestAWrongRegionIsNamed(t *testing.T) {
	server := &cannedTransport{status: 400, body: "<Error><Code>AuthorizationHeaderMalformed</Code><Message>No.</Message><Region>garage</Region></Error>"}
	_, err := server.store(t, "https://store.example", "").Open(t.Context(), "key")
	require.ErrorContains(t, err, `No. (the bucket is in "garage", not in "us-east-1": set Config.Region)`)
	require.ErrorAs(t, err, new(minio.ErrorResponse))
}

func TestDeleteSucceedsIfTheObjectIsGone(t *testing.T) {
	for _, server := range []*cannedTransport{{status: 204}, {status: 200}, {status: 404}, {status: 404, body: "<Error><Code>NoSuchKey</Code></Error>"}} {
		require.NoError(t, server.store(t, "https://store.example", "").Delete(t.Context(), "key"), server.status)
	}
	for _, server := range []*cannedTransport{{status: 403}, {status: 404, body: "<Error><Code>NoSuchBucket</Code></Error>"}} {
		require.ErrorAs(t, server.store(t, "https://store.example", "").Delete(t.Context(), "key"), new(*fs.PathError))
	}
}
