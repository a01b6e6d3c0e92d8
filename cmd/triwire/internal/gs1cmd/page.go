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

//go:embed page.html
var page string

// pagePolicy lets the page's own script run, and no other, whatever a frame may hold.
func pagePolicy() string {
	_, script, _ := strings.Cut(page, "<script>")
	script, _, _ = strings.Cut(script, "</script>")
	sum := sha256.Sum256([]byte(strings.ReplaceAll(script, "\r\n", "\n")))
	return "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; " +
		"script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func servePage(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", pagePolicy())
	_, _ = io.WriteString(w, page)
}

// stateHandler gives a SID's current state, so that the page need not apply patches itself.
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
