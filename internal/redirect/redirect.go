// Package redirect has the rules by which HTTP clients follow redirects.
package redirect

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// maxRequests is the limit that net/http has by default.
const maxRequests = 10

// publicHeaders say what is asked for, and not who asks. Any other may be a credential.
var publicHeaders = map[string]bool{
	"Accept":                   true,
	"Accept-Encoding":          true,
	"Accept-Language":          true,
	"Cache-Control":            true,
	"Connection":               true,
	"Content-Type":             true,
	"Gs1-Caught-Up":            true,
	"Last-Event-Id":            true,
	"Origin":                   true,
	"Sec-Websocket-Extensions": true,
	"Sec-Websocket-Key":        true,
	"Sec-Websocket-Version":    true,
	"Upgrade":                  true,
	"User-Agent":               true,
}

// Client returns a copy of client, or of the default one, that takes no credentials
// to another host, or from TLS to plain HTTP. It stops after ten redirects, unless
// client has a CheckRedirect. That has the last word, and may put headers back.
func Client(client *http.Client) *http.Client {
	careful := *cmp.Or(client, http.DefaultClient)
	check := careful.CheckRedirect
	careful.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		dropCredentials(req, via)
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

// dropCredentials removes from req what its target is not to see.
func dropCredentials(req *http.Request, via []*http.Request) {
	first := via[0]
	if first.Header.Get("Referer") == "" {
		req.Header.Del("Referer") // net/http has set it to the last URL, with its query
	}

	trusted := isTrusted(first.URL, req.URL)
	for _, earlier := range via {
		trusted = trusted && isTrusted(first.URL, earlier.URL)
	}
	if trusted {
		return
	}
	for name := range req.Header {
		if !publicHeaders[http.CanonicalHeaderKey(name)] {
			delete(req.Header, name)
		}
	}
}

// isTrusted reports whether target may have the credentials that were meant for origin.
// As in net/http, a host includes its subdomains and all its ports.
func isTrusted(origin, target *url.URL) bool {
	if origin.Scheme == "https" && target.Scheme != "https" {
		return false
	}
	host := strings.ToLower(origin.Hostname())
	targetHost := strings.ToLower(target.Hostname())
	isIPv6 := strings.Contains(targetHost, ":") // whose zone may look like a domain
	return targetHost == host || !isIPv6 && strings.HasSuffix(targetHost, "."+host)
}
