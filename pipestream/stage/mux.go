package stage

import (
	"context"
	"strings"

	"github.com/triwire/triwire/pipestream"
)

// A Mux routes each entity to a handler. It tries its content type, that type's
// family, its data layer, and "*/*", in this order. Set it up before it serves.
type Mux struct {
	// Types is keyed by a media type in lower case and without parameters, such as
	// "text/plain", by a family, such as "text/*", or by "*/*".
	Types  map[string]pipestream.Handler
	Layers map[pipestream.DataLayer]pipestream.Handler
}

// ServeEntity fails an entity that has no route with [pipestream.CodeEntityInvalid].
func (m Mux) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	mediaType, _, _ := strings.Cut(e.ContentType, ";")
	mediaType = strings.ToLower(strings.TrimSpace(mediaType))
	topLevel, _, _ := strings.Cut(mediaType, "/")

	routes := [...]pipestream.Handler{
		m.Types[mediaType],
		m.Types[topLevel+"/*"],
		m.Layers[e.Layer],
		m.Types["*/*"],
	}
	for _, h := range routes {
		if h != nil {
			return h.ServeEntity(ctx, w, e)
		}
	}
	return errorf(pipestream.CodeEntityInvalid,
		"nothing here handles the content type %.100q or data layer %d", mediaType, e.Layer)
}
