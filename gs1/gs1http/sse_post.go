package gs1http

import (
	"context"
	"errors"
	"mime"
	"net"
	"net/http"
	"strings"

	"github.com/triwire/triwire/gs1"
)

// maxPostBytes bounds the body of a POST.
const maxPostBytes = 1 << 20

var errPostType = errors.New("the body has to be of the type " + postedFramesType)

// servePost gives the frames in a request's body to the feed's application.
func servePost(w http.ResponseWriter, r *http.Request, src source) {
	// No form has this type, so a page of another origin needs the consent of CORS to send it.
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	body := &postedFrames{hasRightType: mediaType == postedFramesType}
	body.frames = gs1.NewReader(http.MaxBytesReader(w, r.Body, maxPostBytes), &gs1.ReaderOptions{
		MaxPayloadBytes: feedLimits.received,
		MaxHeaderBytes:  feedLimits.header,
	})

	err := src.ServeConn(r.Context(), body)
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
		return
	}

	reason := strings.TrimPrefix(err.Error(), "gs1: ")
	switch {
	case errors.Is(err, gs1.ErrRefused) && !body.wasRead:
		refuseMethod(w, reason)
	case errors.Is(err, gs1.ErrRefused):
		http.Error(w, reason, http.StatusForbidden)
	case errors.Is(err, errPostType):
		http.Error(w, reason, http.StatusUnsupportedMediaType)
	case errors.Is(err, gs1.ErrPayloadTooLarge) || errors.As(err, new(*http.MaxBytesError)):
		http.Error(w, "the frames are too large", http.StatusRequestEntityTooLarge)
	case errors.Is(err, net.ErrClosed):
		refuseForNow(w, err)
	default:
		http.Error(w, reason, http.StatusBadRequest)
	}
}

// postedFrames is the body of a POST, as a [gs1.Conn] that only receives.
type postedFrames struct {
	frames       *gs1.Reader
	hasRightType bool
	wasRead      bool
}

func (c *postedFrames) Traits() gs1.Traits { return gs1.Traits{CanRecv: true} }

func (c *postedFrames) Send(context.Context, ...gs1.Frame) error { return errors.ErrUnsupported }

// Recv is bounded by the server's ReadTimeout, as the reading of any body is.
func (c *postedFrames) Recv(context.Context) (gs1.Frame, error) {
	c.wasRead = true
	if !c.hasRightType {
		return gs1.Frame{}, errPostType
	}
	return c.frames.Read()
}

func (c *postedFrames) Close() error { return nil }
