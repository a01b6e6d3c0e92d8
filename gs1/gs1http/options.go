package gs1http

import (
	"cmp"
	"net/http"
	"time"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

// Options configure either end. Nil and the zero value give the defaults.
type Options struct {
	// GS1 configures the Follower, and limits the frames of a bare connection.
	// The handlers go by their feed's options instead.
	GS1 *gs1.Options

	// View says which SIDs of a handler's feed a request may see and send frames on. If it
	// returns nil or an error, the answer is 403, or the status of a [*StatusError]. By
	// default every client may see them all.
	View func(r *http.Request) (*gs1.View, error)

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

// limits bound the frames of one connection, in bytes.
type limits struct {
	sent     int // the largest payload that is sent
	received int // the largest payload that is received
	header   int // the longest header line that is received
}

// maxControlPayload is the most that a feed takes from a client.
const maxControlPayload = 64 << 10

// feedLimits leave sending to the feed's own limit.
var feedLimits = limits{sent: framing.MaxLen, received: maxControlPayload, header: defaultMaxHeader}

// limits returns those of a client, or of a bare connection.
func (o *Options) limits() limits {
	base := option.Copy(o.GS1)
	option.DefaultLength(&base.MaxPayloadBytes, defaultMaxPayload)
	option.DefaultLength(&base.MaxHeaderBytes, defaultMaxHeader)
	return limits{sent: base.MaxPayloadBytes, received: base.MaxPayloadBytes, header: base.MaxHeaderBytes}
}

// patience is how long the Close of a bare connection waits while nothing moves.
func (o *Options) patience() time.Duration {
	base := option.Copy(o.GS1)
	option.Default(&base.Timeout, defaultTimeout)
	return base.Timeout
}

// client returns a copy of the HTTP client without its Timeout.
func (o *Options) client() *http.Client {
	client := *cmp.Or(o.Client, http.DefaultClient)
	client.Timeout = 0
	return &client
}

// header returns a copy of Header for one request to add to.
func (o *Options) header() http.Header {
	if o.Header == nil {
		return http.Header{}
	}
	return o.Header.Clone()
}
