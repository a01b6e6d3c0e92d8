package gs1cmd

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/triwire/triwire/gs1"
)

// page is the live view of a feed that "gs1 serve" has at "/".
//
//go:embed page.html
var page string

// pagePolicy returns a Content-Security-Policy that lets the page's own script
// run, and no other, whatever a frame may hold.
func pagePolicy() string {
	_, afterTag, _ := strings.Cut(page, "<script>")
	script, _, _ := strings.Cut(afterTag, "</script>")

	// A browser turns CRLF into LF before it hashes a script, and a checkout on Windows may have CRLF.
	script = strings.ReplaceAll(script, "\r\n", "\n")
	sum := sha256.Sum256([]byte(script))

	return "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; " +
		"script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func servePage(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", pagePolicy())
	_, _ = io.WriteString(w, page)
}

// stateHandler serves a SID's current state, so that the page need not apply patches itself.
func stateHandler(feed *gs1.Feed) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		sid, err := strconv.ParseUint(r.URL.Query().Get("sid"), 10, 64)
		if err != nil {
			http.Error(w, "sid has to be a SID, in decimal", http.StatusBadRequest)
			return
		}
		state, ok := feed.Stream(sid).State()
		if !ok {
			http.Error(w, "the SID has no state", http.StatusNotFound)
			return
		}

		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		_, _ = io.WriteString(w, state.String())
	}
}
