package gs1http

import (
	"crypto/sha256"
	_ "embed"
	"fmt"
	"net/http"
	"strings"
	"time"
)

//go:embed gs1.js
var script string

// Script returns a handler that serves gs1.js, the client for browsers and Node.js.
// That is one ES module, which follows what [SSE] serves:
//
//	import { follow } from "/gs1.js";
//
//	for await (const update of follow("/events")) {
//		if (update.changed) render(update.sid, update.state);
//	}
//
// Pages of any origin may load it. A browser asks each time whether its copy is
// current, so it gets a new one as soon as the server has that.
func Script() http.Handler {
	etag := fmt.Sprintf(`"%.16x"`, sha256.Sum256([]byte(script)))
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
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(script))
	})
}
