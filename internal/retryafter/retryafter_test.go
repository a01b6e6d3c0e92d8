package retryafter_test

import (
	"math"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/retryafter"
)

func TestDateIsByTheServersClock(t *testing.T) {
	header := http.Header{"Date": {"Sun, 06 Nov 1994 08:49:37 GMT"}, "Retry-After": {"Sun, 06 Nov 1994 08:50:07 GMT"}}
	require.Equal(t, 30*time.Second, retryafter.Wait(header))
}

func TestWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := func(d time.Duration) string { return time.Now().Add(d).UTC().Format(http.TimeFormat) }
		for value, want := range map[string]time.Duration{
			"":                        0,
			"soon":                    0,
			"-1":                      0,
			"7":                       7 * time.Second,
			"99999999999999999999999": math.MaxInt32 * time.Second,
			in(time.Minute):           time.Minute,
			in(-time.Minute):          0,
		} {
			require.Equal(t, want, retryafter.Wait(http.Header{"Retry-After": {value}}), value)
		}
	})
}
