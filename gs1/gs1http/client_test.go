package gs1http_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/redial"
)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// A visit is one request of a follower.
type visit struct {
	after  time.Duration // since the one before
	lastID string
}

// followScript follows a server that sends each of the streams in turn, where "" is a
// failure to connect, and then refuses. It returns the follower's visits after the first.
func followScript(t *testing.T, opts *gs1.Options, streams ...string) []visit {
	var visits []visit
	last := time.Now()
	client := &http.Client{Transport: roundTripFunc(func(req *http.Request) (*http.Response, error) {
		visits = append(visits, visit{time.Since(last).Truncate(time.Second), req.Header.Get("Last-Event-ID")})
		last = time.Now()
		assert.Equal(t, "1", req.Header.Get("GS1-Caught-Up"))
		if len(visits) > len(streams) {
			return &http.Response{StatusCode: http.StatusNoContent, Body: http.NoBody}, nil
		}
		stream := streams[len(visits)-1]
		if stream == "" {
			return nil, errors.New("no route")
		}
		header := http.Header{"Content-Type": {"text/event-stream"}}
		return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(strings.NewReader(stream))}, nil
	})}

	follower := closing(t, must(gs1http.Follow(t.Context(), "http://feed.test", &gs1http.Options{Client: client, GS1: opts})))
	var end error
	for _, err := range follower.All(t.Context()) {
		end = err
	}
	require.ErrorIs(t, end, gs1.ErrRefused)
	return visits[1:]
}

func TestRetryFieldLastsAcrossConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const wait = 30 * time.Second
		visits := followScript(t, nil, "retry: 30000\n", "", "retry: 1.5\nretry: +1\nretry:\n\n", "retry: 0\n")
		require.Equal(t, []visit{{after: wait}, {after: wait}, {after: wait}, {}}, visits)

		visits = followScript(t, nil, "retry: 99999999999999999999999\n")
		require.Equal(t, []visit{{after: time.Hour}}, visits)

		visits = followScript(t, &gs1.Options{RetryFor: 10 * time.Second}, "retry: 30000\n")
		require.Equal(t, []visit{{after: 5 * time.Second}}, visits)
	})
}

func TestLastEventIDFollowsTheStandard(t *testing.T) {
	const frame = "data: @frame{v=1 sid=1 seq=0 kind=row len=1}\ndata: a\n\n"
	const corrupt = "data: @frame{v=1 sid=1 seq=1 kind=row len=1 crc=00000000}\ndata: a\n\n"
	for stream, want := range map[string]string{
		"id: 1\n" + frame + "id: 2\n\n":                        "2",
		"id: 1\n" + frame + "id: 2\ndata:\n\n":                 "2",
		"id: 1\n" + frame + "id: 2\nevent: other\ndata: x\n\n": "2",
		"id: 1\n" + frame + "id: 2\n":                          "1",
		"id: 1\n" + frame + "id: 2\n" + corrupt:                "1",
		"id: 1\n" + frame + "id\n\n":                           "",
		"id: 1\n\n" + frame:                                    "1",
		"id: 1\n\nid: 2\n" + frame:                             "2",
	} {
		synctest.Test(t, func(t *testing.T) {
			visits := followScript(t, nil, stream, ": nothing new\n")
			require.Equal(t, []visit{{lastID: want}, {lastID: want}}, visits, stream)
		})
	}
}

func TestRetryAfterAsADate(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		address, client := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", "Sun, 06 Nov 1994 08:49:37 GMT")
			w.Header().Set("Retry-After", "Sun, 06 Nov 1994 08:50:37 GMT")
			w.WriteHeader(http.StatusServiceUnavailable)
		}))
		_, err := gs1http.Dial(t.Context(), address, &gs1http.Options{Client: client})
		require.Equal(t, time.Minute, redial.AskedWait(err))
	})
}

func TestErrorsShowNoToken(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		var loops atomic.Int32
		address, client := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/loop":
				loops.Add(1)
				w.Header().Set("Location", "/loop?key=secret")
			case "/astray":
				w.Header().Set("Location", "/%zz#secret")
			case "/away":
				w.Header().Set("Location", "/cut?key=secret")
			default:
				panic(http.ErrAbortHandler)
			}
			w.WriteHeader(http.StatusFound)
		}))
		address = strings.Replace(address, "://", "://secret:secret@", 1)

		for path, want := range map[string]string{
			"/loop":   "stopped after 10 redirects",
			"/astray": "Location",
			"/away":   "/cut",
			"/cut":    "/cut",
			"/%zz":    "invalid URL escape",
		} {
			_, err := gs1http.Follow(t.Context(), address+path+"?token=secret#secret", &gs1http.Options{Client: client})
			require.ErrorContains(t, err, want)
			require.NotContains(t, err.Error(), "secret")
			var failure *url.Error
			require.ErrorAs(t, err, &failure)
			require.NotContains(t, failure.Error(), "secret")
		}
		require.EqualValues(t, 10, loops.Load())
	})
}

type poster interface {
	Post(ctx context.Context, f gs1.Frame) error
}

// endedStream returns the client's end of a stream that has been closed. onPost gets its POSTs.
func endedStream(t *testing.T, path string, opts *gs1.Options, onPost http.HandlerFunc) poster {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /events", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
	})
	mux.HandleFunc("POST /events", onPost)
	mux.Handle("/moved", http.RedirectHandler("/events?room=a%26b", http.StatusFound))
	address, client := serve(t, "http", mux)

	header := http.Header{"X-Api-Key": {"good"}}
	conn := must(gs1http.Dial(t.Context(), address+path, &gs1http.Options{Client: client, Header: header, GS1: opts}))
	require.NoError(t, conn.Close())
	return conn.(poster)
}

func TestPostSendsAFrame(t *testing.T) {
	for _, path := range []string{"/events?cursor=latest&room=a%26b&resync=1", "/moved"} {
		got := make(chan []string, 1)
		conn := endedStream(t, path, nil, func(w http.ResponseWriter, r *http.Request) {
			got <- []string{r.URL.RawQuery, r.Header.Get("X-Api-Key"), r.Header.Get("Content-Type"), string(must(io.ReadAll(r.Body)))}
			w.WriteHeader(http.StatusNoContent)
		})
		require.NoError(t, conn.Post(patient(t), gs1.Frame{SID: 7, Kind: gs1.KindUI, Payload: []byte("Cancel{}")}))
		require.Equal(t, []string{"room=a%26b", "good", "application/gs1", "@frame{v=1 sid=7 seq=0 kind=ui len=8}\nCancel{}\n"}, <-got)
	}
}

func TestPostReportsARefusal(t *testing.T) {
	for _, c := range []struct {
		status     int
		text, want string
	}{
		{403, "not \x1b[2Jyours\nsecond line", `403 Forbidden: not \x1b[2Jyours`},
		{404, "cannot POST /events?token=secret", "404 Not Found: cannot POST /events"},
		{503, strings.Repeat("x", 1<<20), "503 Service Unavailable: " + strings.Repeat("x", 256)},
		{200, "", "200 OK"},
	} {
		conn := endedStream(t, "/events", nil, func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, c.text, c.status)
		})
		err := conn.Post(patient(t), gs1.Frame{SID: 1})
		require.EqualError(t, err, "gs1http: the server answers "+c.want)
		var status *gs1http.StatusError
		require.ErrorAs(t, err, &status)
		require.Equal(t, c.status, status.StatusCode)
	}
}

func TestPostGivesUpOnSilence(t *testing.T) {
	conn := endedStream(t, "/events", &gs1.Options{Timeout: 50 * time.Millisecond}, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	require.ErrorIs(t, conn.Post(patient(t), gs1.Frame{SID: 1}), gs1.ErrSilent)
}
