package gs1http_test

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

// byUser gives each request the view that its query names.
func byUser(feed *gs1.Feed) *gs1http.Options {
	return &gs1http.Options{View: func(r *http.Request) (*gs1.View, error) {
		switch user := r.URL.Query().Get("user"); user {
		case "":
			return nil, nil
		case "expired":
			return nil, &gs1http.StatusError{StatusCode: http.StatusUnauthorized}
		case "banned":
			return feed.View(user), errors.New("a private reason")
		default:
			return feed.View(user), nil
		}
	}}
}

func TestEachUserHasAViewAndAWayBack(t *testing.T) {
	eachScheme(t, httpSchemes, func(t *testing.T, scheme string) {
		taken := make(chan string, 1)
		feed := closing(t, gs1.NewFeed(&gs1.Options{OnFrame: func(ctx context.Context, from string, f gs1.Frame) error {
			taken <- fmt.Sprint(from, " ", string(f.Payload), " ", ctx.Value(http.ServerContextKey) != nil)
			return nil
		}}))
		handler := gs1http.SSE(feed, byUser(feed))
		if strings.HasPrefix(scheme, "ws") {
			handler = gs1http.WebSocket(feed, byUser(feed))
		}
		url, client := serve(t, scheme, handler)
		opts := &gs1http.Options{Client: client}
		for user, status := range map[string]int{"": 403, "banned": 403, "expired": 401} {
			_, err := gs1http.Follow(t.Context(), url+"/?user="+user, opts)
			require.Equal(t, &gs1http.StatusError{StatusCode: status}, err)
		}

		for sid := range uint64(3) {
			require.NoError(t, feed.Stream(sid).Set(t.Context(), sid))
		}
		feed.View("a").Add(1)
		follower := closing(t, must(gs1http.Follow(t.Context(), url+"/?user=a", opts)))
		var sids []uint64
		for u, err := range follower.CatchUp(patient(t)) {
			require.NoError(t, err)
			sids = append(sids, u.SID)
		}
		require.Equal(t, []uint64{1}, sids)

		require.NoError(t, follower.Send(patient(t), 1, gs1.CustomEvent{Type: "Cancel"}))
		require.Equal(t, "a Cancel{} true", <-taken)
		require.ErrorIs(t, follower.Send(patient(t), 2, gs1.CustomEvent{Type: "Cancel"}), gs1.ErrRefused)

		feed.View("a").Add(2)
		require.EqualValues(t, 2, must(follower.Recv(patient(t))).State.Int())
		feed.View("a").Remove(1)
		_, err := follower.Recv(patient(t))
		require.ErrorIs(t, err, gs1.ErrRemoved)
	})
}

func TestPostsThatAreRefused(t *testing.T) {
	feed := gs1.NewFeed(&gs1.Options{OnFrame: func(_ context.Context, _ string, f gs1.Frame) error {
		if f.SID == 2 {
			return errors.New("<b>too late</b>")
		}
		return nil
	}})
	url, client := serve(t, "http", gs1http.SSE(feed, nil))
	post := func(mediaType, body string) string {
		resp := must(client.Post(url, mediaType, strings.NewReader(body)))
		defer resp.Body.Close()
		return fmt.Sprint(resp.StatusCode, " ", string(must(io.ReadAll(resp.Body))))
	}
	frame := func(sid, size int) string {
		return fmt.Sprintf("@frame{v=1 sid=%d seq=0 kind=row len=%d}\n%s\n", sid, size, strings.Repeat("x", size))
	}

	require.Contains(t, post("text/plain", frame(1, 1)), "415")
	for body, want := range map[string]string{
		frame(1, 1) + frame(1, 2):            "204 ",
		frame(1, 1) + frame(2, 1):            "403 <b>too late</b>",
		frame(gs1.ControlSID, 1):             "400 a row on sid",
		"hello":                              "400 frame at byte 0",
		frame(1, 70_000):                     "413 ",
		strings.Repeat(frame(1, 60_000), 18): "413 ",
	} {
		require.Contains(t, post("application/gs1", body), want)
	}
	require.NoError(t, feed.Close())
	require.Contains(t, post("application/gs1", frame(1, 1)), "503 the feed is closed")
}

func TestAFullOrClosedFeedAnswers503(t *testing.T) {
	eachScheme(t, []string{"http", "ws"}, func(t *testing.T, scheme string) {
		feed := gs1.NewFeed(&gs1.Options{MaxConns: 1})
		url, client := serve(t, scheme, handlerFor(scheme, feed))
		first := must(gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client}))
		refusal := func() string {
			resp := must(client.Get("http" + strings.TrimPrefix(url, scheme)))
			defer resp.Body.Close()
			require.Equal(t, http.StatusServiceUnavailable, resp.StatusCode)
			require.Equal(t, "1", resp.Header.Get("Retry-After"))
			return string(must(io.ReadAll(resp.Body)))
		}

		require.Equal(t, "the feed has too many clients\n", refusal())
		require.EqualValues(t, 1, feed.Stats().Dropped)
		require.NoError(t, errors.Join(first.Close(), feed.Close()))
		require.Equal(t, "the feed is closed\n", refusal())
	})
}

func TestATokenTakesAbout150BytesOnSSE(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	require.NoError(t, feed.Stream(1).Set(t.Context(), map[string]string{"answer": strings.Repeat("x", 100_000)}))
	url, client := serve(t, "http", gs1http.SSE(feed, nil))
	text := feed.Stream(1).Text(t.Context(), "answer")
	for range 1000 {
		must(io.WriteString(text, " word"))
	}
	texts, ids := events(t, client, url, "", 1001)
	require.Equal(t, 144, len(texts[1000]+"id: "+ids[1000]+"\n\n"))

	resp := must(client.Head(url))
	defer resp.Body.Close()
	require.Contains(t, resp.Header.Get("Cache-Control"), "no-store")
}

func TestAHandlerOfOnesOwnResumesItsClients(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	for n := range 2 {
		require.NoError(t, feed.Stream(1).Row(t.Context(), n))
	}
	url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = feed.ServeConn(r.Context(), must(gs1http.AcceptSSE(w, r, nil)))
	}))
	all, ids := events(t, client, url, "", 2)
	rest, _ := events(t, client, url, ids[0], 1)
	require.Equal(t, all[1:], rest)
}

// A compressor starts to compress when it is given the status.
type compressor struct {
	http.ResponseWriter
	body *gzip.Writer
}

func (c *compressor) WriteHeader(status int) {
	c.Header().Set("Content-Encoding", "gzip")
	c.body = gzip.NewWriter(c.ResponseWriter)
	c.ResponseWriter.WriteHeader(status)
}

func (c *compressor) Write(p []byte) (int, error) { return c.body.Write(p) }

func (c *compressor) FlushError() error {
	return errors.Join(c.body.Flush(), http.NewResponseController(c.ResponseWriter).Flush())
}

func TestSSEGivesMiddlewareItsStatusFirst(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	require.NoError(t, feed.Stream(1).End(t.Context()))
	url, client := serve(t, "http", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		gs1http.SSE(feed, nil).ServeHTTP(&compressor{ResponseWriter: w}, r)
	}))
	follower := closing(t, must(gs1http.Follow(t.Context(), url, &gs1http.Options{Client: client})))
	require.True(t, must(follower.Recv(patient(t))).Final)
}

func TestAFollowerOnSSEHealsOneSIDAgainAndAgain(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	follower := follow(t, "http", feed, gs1.Options{})
	require.NoError(t, feed.Stream(1).Set(t.Context(), step(0)))
	must(follower.Recv(patient(t)))
	for range 3 {
		require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindPatch, Payload: []byte("@patch\n~ pad +1\n@end")}))
		_, err := follower.Recv(patient(t))
		require.ErrorIs(t, err, gs1.ErrPayload)
		require.False(t, must(follower.Recv(patient(t))).Changed)
		require.True(t, must(follower.Recv(patient(t))).Changed)
	}
}

// A follower that cannot apply an append asks only once on each connection.
func TestAnOlderFollowerOnSSEGetsADocAfterEachAppend(t *testing.T) {
	feed := closing(t, gs1.NewFeed(nil))
	text := feed.Stream(1).Text(t.Context(), "a")
	must(io.WriteString(text, "x"))
	url, client := serve(t, "http", gs1http.SSE(feed, nil))
	conn := closing(t, must(gs1http.Dial(t.Context(), url+"?resync=1", &gs1http.Options{Client: client})))
	expect := func(payloads ...string) {
		for _, want := range payloads {
			require.Equal(t, want, string(must(conn.Recv(patient(t))).Payload))
		}
	}

	const reset = "Reset{reason=RESYNC sid=1}"
	expect("{a=x}", reset, "{a=x}")
	must(io.WriteString(text, "y"))
	expect("@patch\n+ a y\n@end", reset, "{a=xy}")
	for _, row := range []string{"one", "two"} {
		require.NoError(t, feed.Stream(1).Row(t.Context(), row))
		expect(row)
	}
}
