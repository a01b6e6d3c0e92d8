package sink_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/sink"
)

func signatureOf(key string, header http.Header, body []byte) string {
	mac := hmac.New(sha256.New, []byte(key))
	fmt.Fprintf(mac, "%s.%s.%s", header.Get("Webhook-Id"), header.Get("Webhook-Timestamp"), body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

func signedWith(key string) http.Header {
	header := http.Header{"Webhook-Id": {"id"}, "Webhook-Timestamp": {fmt.Sprint(time.Now().Unix())}}
	header.Set("Webhook-Signature", signatureOf(key, header, nil))
	return header
}

func TestAnEmptySecretVerifiesNothing(t *testing.T) {
	for _, empty := range []string{"", "\n", "whsec_", "whsec_==\n"} {
		require.ErrorContains(t, sink.Verify([]byte(empty), signedWith(""), nil), "secret is empty")
		require.ErrorContains(t, sink.Verify([]byte(empty), signedWith(empty), nil), "secret is empty")
	}
}

func TestASecretAsTextSuitsPeersThatDecodeItAndPeersThatDoNot(t *testing.T) {
	key := string(secret)
	text := "whsec_" + base64.StdEncoding.EncodeToString(secret)
	for _, written := range []string{text, text + "\n", strings.TrimRight(text, "=")} {
		require.NoError(t, sink.Verify([]byte(written), signedWith(key), nil))
		require.NoError(t, sink.Verify([]byte(written), signedWith(written), nil))
		require.Error(t, sink.Verify([]byte(written), signedWith(""), nil))
	}

	const notBase64 = "whsec_and then some other words"
	for given, keys := range map[string][]string{text: {key, text}, key: {key}, notBase64: {notBase64}} {
		var got, want []string
		opts := served(func(_ http.ResponseWriter, r *http.Request, body []byte) {
			require.Equal(t, "/hook?b=%2f&a", r.URL.RequestURI())
			got = strings.Fields(r.Header.Get("Webhook-Signature"))
			for _, key := range keys {
				want = append(want, signatureOf(key, r.Header, body))
			}
		}).options()
		Must(commit(t, Must(sink.Notify("http://hooks.example/hook?b=%2f&a", []byte(given), &opts)), "doc", file("a", "")))
		require.Len(t, got, len(keys))
		require.Equal(t, want, got)
	}
}

func TestAWebhookThatAnswers200HasBeenTold(t *testing.T) {
	var calls atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "hooks.example" {
			calls.Add(1)
		}
		w.Header().Set("Content-Length", "10") // and no body follows
	}))
	defer server.Close()
	opts := &sink.HTTPOptions{Header: http.Header{"Host": {"hooks.example"}}, Attempts: 2}
	Must(commit(t, Must(sink.Notify(server.URL, secret, opts)), "doc", file("a", "")))
	require.EqualValues(t, 1, calls.Load())
}

func TestAnUntrustedCertificateIsNotTriedAgain(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	_, err := commit(t, Must(sink.Notify(server.URL, secret, &sink.HTTPOptions{Attempts: 2})), "doc", file("a", ""))
	require.ErrorContains(t, err, "certificate")
	require.NotContains(t, err.Error(), "attempts")
}
