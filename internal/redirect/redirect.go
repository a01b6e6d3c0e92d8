// Package redirect has the rules by which HTTP clients follow redirects.
package redirect

import (
	"cmp"
	"fmt"
	"net/http"
)

// maxRequests is the limit that net/http has by default.
const maxRequests = 10

// Client returns a copy of client, or of the default one, that does not tell a redirect's
// target the last URL, whose query may have a token. It stops after ten redirects, unless
// client has a CheckRedirect. That holds even under a library that wraps CheckRedirect,
// and so replaces net/http's own limit.
func Client(client *http.Client) *http.Client {
	careful := *cmp.Or(client, http.DefaultClient)
	check := careful.CheckRedirect
	careful.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		if via[0].Header.Get("Referer") == "" {
			req.Header.Del("Referer")
		}
		if check != nil {
			return check(req, via)
		}
		if len(via) >= maxRequests {
			return fmt.Errorf("stopped after %d redirects", maxRequests)
		}
		return nil
	}
	return &careful
}
