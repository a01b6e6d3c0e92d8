package gs1cmd

import (
	_ "embed"
	"io"
	"net/http"
	"strconv"

	"github.com/triwire/triwire/gs1"
)

// page is the live view of a feed that "gs1 serve" has at "/".
//
//go:embed page.html
var page string

//go:embed page.js
var pageScript string

// pagePolicy lets the server's own scripts run, and no other, whatever a frame may hold.
const pagePolicy = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; script-src 'self'"

func servePage(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", pagePolicy)
	_, _ = io.WriteString(w, page)
}

func servePageScript(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_, _ = io.WriteString(w, pageScript)
}

// stateHandler serves a SID's current state, for a client that applies no patches.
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
