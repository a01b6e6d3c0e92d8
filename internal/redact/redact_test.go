package redact_test

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/redact"
)

func TestURL(t *testing.T) {
	for address, want := range map[string]string{
		"https://host:1/a/b":                "https://host:1/a/b",
		"https://host/@me?to=a@b#secret":    "https://host/@me",
		"ws://secret@host/@me":              "ws://host/@me",
		"ws://me:sec@ret@[::1]:80#secret":   "ws://[::1]:80",
		"http://me:sec/ret@host/a":          "http://host/a",
		"http://me:sec?ret@host/a":          "http://...",
		"http://bad host/a?token=secret":    "http://bad host/a",
		"me:secret@host/a?token=secret":     "host/a",
		"/again?next=http://a/&key=secret":  "/again",
		"http://host/%zz?token=secret\n123": "http://host/%zz",
	} {
		require.Equal(t, want, redact.URL(address), address)
	}
}

func TestErrorKeepsWhatItMatches(t *testing.T) {
	const address = "http://secret@host/a?token=secret"
	cause := fmt.Errorf("GET %s: %w", address, context.Canceled)
	err := redact.Error(fmt.Errorf("dial: %w", &url.Error{Op: "Get", URL: address, Err: cause}))
	require.EqualError(t, err, `dial: Get "http://host/a": GET http://host/a: context canceled`)
	require.ErrorIs(t, err, context.Canceled)

	var failure *url.Error
	require.ErrorAs(t, err, &failure)
	require.NotContains(t, failure.Error(), "secret")

	bare := &url.Error{Op: "Get", URL: address, Err: context.DeadlineExceeded}
	require.Same(t, bare, redact.Error(bare))
	require.True(t, bare.Timeout())
	require.NoError(t, redact.Error(nil))
}

func FuzzSecretsStayOut(f *testing.F) {
	for _, text := range []string{"", "/", "#", "?", "%zz", " ", "\"", "\x7f", "@"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		const secret = "s3cret"
		if strings.Contains(text, secret) {
			t.Skip()
		}
		for _, address := range []string{"http://host/?a=" + text + secret, "http://me:" + secret + text + "@host/"} {
			u, err := url.Parse(address)
			if err != nil {
				require.NotContains(t, redact.Error(err).Error(), secret)
			} else if !strings.Contains(u.Host+u.Path, secret) {
				require.NotContains(t, redact.URL(address), secret)
			}
		}
	})
}
