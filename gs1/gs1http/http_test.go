package gs1http_test

import (
	"bufio"
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/redial"
)

// events requests a stream and returns its first n events, as text without their ids, and those ids.
func events(t *testing.T, client *http.Client, url, lastEventID string, n int) (texts, ids []string) {
	req := must(http.NewRequestWithContext(patient(t), http.MethodGet, url, nil))
	req.Header.Set("Last-Event-ID", lastEventID)
	resp := must(client.Do(req))
	defer resp.Body.Close()
	require.Equal(t, "text/event-stream", resp.Header.Get("Content-Type"))
	require.Equal(t, "no", resp.Header.Get("X-Accel-Buffering"))
	for lines, text := bufio.NewReader(resp.Body), ""; len(texts) < n; {
		line := must(lines.ReadString('\n'))
		if id, ok := strings.CutPrefix(line, "id: "); ok {
			ids = append(ids, strings.TrimSpace(id))
		} else if line == "\n" {
			texts, text = append(texts, text), ""
		} else {
			text += line
		}
	}
	require.Len(t, ids, n)
	return texts, ids
}

func TestSSEOnTheWire(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	for _, payload := range []string{"{a=1}", " x\n\ny", "", "\r"} {
		kind := map[bool]gs1.Kind{true: gs1.KindDoc, false: gs1.KindRow}[payload == "{a=1}"]
		require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: kind, Payload: []byte(payload)}))
	}
	url, client := serve(t, "http", gs1http.SSE(feed, nil))
	all, ids := events(t, client, url, "", 4)
	require.Equal(t, []string{
		"data: @frame{v=1 sid=1 seq=0 kind=doc len=5}\ndata: {a=1}\n",
		"data: @frame{v=1 sid=1 seq=1 kind=row len=5}\ndata:  x\ndata: \ndata: y\n",
		"data: @frame{v=1 sid=1 seq=2 kind=row len=0}\ndata: \n",
		"event: gs1-base64\ndata: " + base64.StdEncoding.EncodeToString([]byte("@frame{v=1 sid=1 seq=3 kind=row len=1}\n\r\n")) + "\n",
	}, all)

	for i := range 3 {
		rest, _ := events(t, client, url+"?cursor="+ids[0], ids[i], 3-i)
		require.Equal(t, all[i+1:], rest)
		rest, _ = events(t, client, url+"?cursor="+ids[i], "", 3-i)
		require.Equal(t, all[i+1:], rest)
	}
	const doc = "data: @frame{v=1 sid=1 seq=3 kind=doc len=5}\ndata: {a=1}\n"
	texts, _ := events(t, client, url+"?resync=1", ids[3], 2)
	require.Equal(t, []string{"data: @frame{v=1 sid=9007199254740991 seq=0 kind=ui len=26}\ndata: Reset{reason=RESYNC sid=1}\n", doc}, texts)

	// A client that is cut off between the Reset and the doc gets both again.
	for cursor, reason := "garbled", "CURSOR_INVALID"; reason != ""; {
		texts, catchUp := events(t, client, url, cursor, 2)
		require.Contains(t, texts[0], "Reset{reason="+reason+"}")
		require.Equal(t, doc, texts[1])
		require.Equal(t, ids[3], catchUp[1])
		cursor, reason = catchUp[0], map[string]string{"CURSOR_INVALID": "CURSOR_EXPIRED"}[reason]
	}
}

func TestSSERefusesBadRequests(t *testing.T) {
	handler := gs1http.SSE(closing(t, gs1.NewFeed(nil)), nil)
	url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/wrapped" {
			w = struct{ http.ResponseWriter }{w}
		}
		handler.ServeHTTP(w, r)
	}))
	for request, status := range map[string]int{"POST /": 405, "HEAD /": 200, "GET /?resync=x": 400, "GET /wrapped": 500} {
		method, path, _ := strings.Cut(request, " ")
		resp := must(client.Do(must(http.NewRequestWithContext(patient(t), method, url+path, nil))))
		require.NoError(t, resp.Body.Close())
		require.Equal(t, status, resp.StatusCode, request)
	}
}

func TestSSEFromOtherServers(t *testing.T) {
	const header = "@frame{v=1 sid=1 seq=0 kind=row len=3}"
	for body, want := range map[string]string{
		"\ufeffdata:" + header + "\r\ndata:a\r\ndata:b\r\n\r\n":                               "a\nb",
		": hi\rretry: 5\r\revent: other\rdata: x\r\rdata: " + header + "\rdata\rdata:  c\r\r": "\n c",
		"data: " + header + "\ndata: abc\n":                                                   "ends inside an event",
		"data: " + header + "\n\n":                                                            "less than a frame",
		"data: " + header + "\ndata: abc\ndata: " + header + "\ndata: abc\n\n":                "more than one frame",
		"event: gs1-base64\ndata: !\n\n":                                                      "not base64",
		"data: hello\n\n":                                                                     "@frame{",
	} {
		url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
			must(io.WriteString(w, body))
		}))
		f, err := closing(t, must(gs1http.Dial(t.Context(), url, &gs1http.Options{Client: client}))).Recv(patient(t))
		if len(want) == 3 {
			require.NoError(t, err)
			require.Equal(t, want, string(f.Payload))
		} else {
			require.ErrorContains(t, err, want)
		}
	}
}

func TestAuthenticationWrapsTheHandlers(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(nil))
		require.NoError(t, feed.Stream(1).Set(t.Context(), 1))
		statuses, cut := make(chan int, 4), make(chan context.CancelFunc, 4)
		url, client := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") != "Bearer good" || r.URL.Query().Get("room") != "a&b" {
				w.WriteHeader(http.StatusUnauthorized)
			} else if status := <-statuses; status != http.StatusOK {
				w.WriteHeader(status)
			} else {
				ctx, cancel := context.WithCancel(r.Context())
				cut <- cancel
				handlerFor(scheme, feed).ServeHTTP(w, r.WithContext(ctx))
			}
		}))
		url += "/?room=a%26b"
		_, err := gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client})
		require.Equal(t, &gs1http.StatusError{StatusCode: 401}, err)

		// A 503 is tried again, and a 403 is the end.
		for _, status := range []int{200, 503, 200, 403} {
			statuses <- status
		}
		follower := closing(t, must(gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client, Header: http.Header{"Authorization": {"Bearer good"}}})))
		for seq := range 2 {
			require.EqualValues(t, seq, must(follower.Recv(patient(t))).Seq)
			(<-cut)()
			eventually(t, func() bool { return len(statuses) < 3-2*seq })
			require.NoError(t, feed.Stream(1).Row(t.Context(), seq))
		}
		_, err = follower.Recv(patient(t))
		require.ErrorIs(t, err, gs1.ErrRefused)
		require.ErrorIs(t, err, gs1.ErrCut)
	})
}

func TestRetryAfterIsPassedOn(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		url, client := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "7")
			w.WriteHeader(http.StatusTooManyRequests)
		}))
		_, err := gs1http.Dial(t.Context(), url, &gs1http.Options{Client: client})
		require.EqualError(t, err, "gs1http: the server answers 429 Too Many Requests")
		require.ErrorAs(t, err, new(*gs1http.StatusError))
		require.Equal(t, 7*time.Second, redial.AskedWait(err))
	})
}

func TestEndlessEventNamesItsLimit(t *testing.T) {
	url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, "data: "+strings.Repeat("x", 200_000))
	}))
	opts := &gs1http.Options{Client: client, GS1: &gs1.Options{MaxPayloadBytes: 10, MaxHeaderBytes: 100}}
	_, err := closing(t, must(gs1http.Dial(t.Context(), url, opts))).Recv(patient(t))
	require.ErrorIs(t, err, gs1.ErrPayloadTooLarge)
	require.ErrorAs(t, err, new(*gs1.FrameError))
	name, _ := option.Of(err)
	require.EqualValues(t, "ReaderOptions.MaxPayloadBytes", name)
}

func TestFollowRefusesWhatIsNoFeed(t *testing.T) {
	url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(io.WriteString(w, "<html>")) }))
	for address, want := range map[string]string{url: `sends "text/html", and not an event stream`, "ws" + url[4:]: "answers 200", "ftp" + url[4:]: "the scheme"} {
		_, err := gs1http.Follow(t.Context(), address, &gs1http.Options{Client: client})
		require.ErrorContains(t, err, want)
	}
}

func TestFollowerLeavesAServerThatWentSilent(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		feed := closing(t, gs1.NewFeed(nil))
		require.NoError(t, feed.Stream(1).End(t.Context()))
		var requests atomic.Int32
		url, client := serve(t, scheme, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if requests.Add(1) > 1 {
				handlerFor(scheme, feed).ServeHTTP(w, r)
				return
			}
			accept := map[string]func(http.ResponseWriter, *http.Request, *gs1http.Options) (gs1.Conn, error){"http": gs1http.AcceptSSE, "ws": gs1http.AcceptWebSocket}
			conn := must(accept[scheme](w, r, nil))
			<-t.Context().Done()
			_ = conn.Close()
		}))
		follower := closing(t, must(gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client, GS1: &gs1.Options{Timeout: time.Second}})))
		require.True(t, must(follower.Recv(patient(t))).Final)
	})
}

func TestWebSocketOnTheWire(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	for _, payload := range []string{"é\r", "\xff"} {
		require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: []byte(payload)}))
	}
	url, client := serve(t, "ws", gs1http.WebSocket(feed, &gs1http.Options{OriginPatterns: []string{"app.example"}}))
	from := func(origin string) *websocket.DialOptions {
		return &websocket.DialOptions{HTTPClient: client, HTTPHeader: http.Header{"Origin": {origin}}}
	}
	_, resp, err := websocket.Dial(patient(t), url, from("https://other.example"))
	require.Error(t, err)
	require.Equal(t, http.StatusForbidden, resp.StatusCode)

	ws, _, err := websocket.Dial(patient(t), url, from("https://app.example"))
	require.NoError(t, err)
	defer func() { _ = ws.CloseNow() }()
	read := func() (websocket.MessageType, string) {
		for {
			kind, message, err := ws.Read(patient(t))
			if require.NoError(t, err); !strings.Contains(string(message), "kind=ui") {
				return kind, string(message)
			}
		}
	}
	kind, message := read()
	require.Equal(t, []any{websocket.MessageText, "@frame{v=1 sid=1 seq=0 kind=row len=3}\né\r\n"}, []any{kind, message})
	kind, message = read()
	require.Equal(t, []any{websocket.MessageBinary, "@frame{v=1 sid=1 seq=1 kind=row len=1}\n\xff\n"}, []any{kind, message})

	// A message may lack its last newline. One that is no frame is answered with the reason.
	for _, exchange := range [][2]string{{"@frame{v=1 sid=1 seq=0 kind=ping len=2}\nhi", "kind=pong len=2}\nhi\n"}, {"hello", "Error{code=FRAME_INVALID"}} {
		require.NoError(t, ws.Write(patient(t), websocket.MessageText, []byte(exchange[0])))
		_, message = read()
		require.Contains(t, message, exchange[1])
	}
}
