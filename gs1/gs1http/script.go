package gs1http

import (
	_ "embed"
	"net/http"

	"github.com/triwire/triwire/internal/jsmodule"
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
func Script() http.Handler { return jsmodule.Handler(script) }
