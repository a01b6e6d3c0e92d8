// Package jsmodule serves the JavaScript that a package ships for browsers.
package jsmodule

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Handler serves source as an ES module that pages of any origin may load.
// A browser asks each time whether its copy is current.
func Handler(source string) http.Handler {
	etag := fmt.Sprintf(`"%.16x"`, sha256.Sum256([]byte(source)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			header.Set("Allow", "GET, HEAD")
			http.Error(w, "the script is read with GET", http.StatusMethodNotAllowed)
			return
		}

		header.Set("Content-Type", "text/javascript; charset=utf-8")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-cache")
		header.Set("ETag", etag)

		// A browser fetches a module with CORS. Middleware that has named an origin may need just that one.
		if header.Get("Access-Control-Allow-Origin") == "" {
			header.Set("Access-Control-Allow-Origin", "*")
		}
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(source))
	})
}
