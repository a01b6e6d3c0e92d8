package lazilyws

import (
	_ "embed"
	"net/http"

	"github.com/triwire/triwire/internal/jsmodule"
)

//go:embed lazily.js
var script string

// Script returns a handler that serves lazily.js, a replica for browsers. That is one ES module,
// which connects to a [Handler] whose Server has the codec JSON, and reconnects by itself:
//
//	import { connect } from "/lazily.js";
//
//	const shop = connect("/graph", { onChange: ({ changed, removed }) => render(changed, removed) });
//	await shop.edit({ key: "qty", value: 5, old: shop.get("qty") });
//	await shop.call("checkout", { coupon });
//
// Pages of any origin may load it. A browser asks each time whether its copy is
// current, so it gets a new one as soon as the server has that.
func Script() http.Handler { return jsmodule.Handler(script) }
