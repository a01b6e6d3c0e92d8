package sink

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/retryafter"
)

func FuzzHeaders(f *testing.F) {
	f.Add("120")
	f.Add("Sun, 06 Nov 1994 08:49:37 GMT")
	f.Add("v1,AAAA v2,BBBB")
	f.Fuzz(func(t *testing.T, text string) {
		require.GreaterOrEqual(t, retryafter.Wait(http.Header{"Retry-After": {text}}), time.Duration(0))
		secret, now, header := []byte("secret"), fmt.Sprint(time.Now().Unix()), http.Header{}
		header.Set(headerID, "id")
		header.Set(headerTime, now)
		header.Set(headerSignature, text)
		require.Error(t, Verify(secret, header, nil))
		header.Set(headerSignature, strings.Join([]string{text, sign(secret, "id", now, nil)}, " "))
		require.NoError(t, Verify(secret, header, nil))
	})
}
