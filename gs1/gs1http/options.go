package gs1http

import (
	"net/http"
	"time"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/framing"
)

// Options configure either end. Nil and the zero value give the defaults.
type Options struct {
	// GS1 configures the Follower, and limits the frames of a bare connection.
	// The handlers go by their feed's options instead.
	GS1 *gs1.Options

	// Header is sent with each request of a client.
	Header http.Header
	// Client makes the requests. Its Transport is the place for TLS settings, and
	// for credentials that change. Its Timeout is not applied, since a stream
	// has no end. The default is [http.DefaultClient].
	Client *http.Client

	// OriginPatterns lists the hosts, besides the server's own, whose pages may
	// open a WebSocket. The patterns are those of [path.Match]. For SSE, browsers
	// go by the CORS headers that your own middleware sets.
	OriginPatterns []string
}

const (
	defaultMaxPayload = 64 << 20
	defaultMaxHeader  = 64 << 10
	defaultTimeout    = 30 * time.Second
)

// limits bound the frames of one connection.
type limits struct{ sent, received, header int }

// feedLimits leave sending to the feed's own limit. Its clients have only short control frames to send.
var feedLimits = limits{sent: framing.MaxLen, received: 64 << 10, header: defaultMaxHeader}

func (o *Options) orZero() *Options {
	if o == nil {
		return &Options{}
	}
	return o
}

// patience is how long the Close of a bare connection waits while nothing moves.
func (o *Options) patience() time.Duration {
	if o.GS1 == nil || o.GS1.Timeout <= 0 {
		return defaultTimeout
	}
	return o.GS1.Timeout
}

func (o *Options) limits() limits {
	var base gs1.Options
	if o.GS1 != nil {
		base = *o.GS1
	}
	payload := framing.Limit(base.MaxPayloadBytes, defaultMaxPayload)
	return limits{payload, payload, framing.Limit(base.MaxHeaderBytes, defaultMaxHeader)}
}
