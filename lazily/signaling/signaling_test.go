package signaling

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A room is a server, and the test's sockets to one session of it.
type room struct {
	*testing.T
	ctx       context.Context
	base, url string
	sockets   map[string]*websocket.Conn
}

func newRoom(t *testing.T, opts *Options) room {
	web := httptest.NewServer(NewServer(opts))
	t.Cleanup(web.Close)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return room{t, ctx, web.URL, web.URL + "/session/a.B_9-", map[string]*websocket.Conn{}}
}

func (r room) say(who, text string) {
	if r.sockets[who] == nil {
		ws, _, err := websocket.Dial(r.ctx, r.url, nil)
		r.sockets[who] = must(ws, err)
		r.Cleanup(func() { _ = ws.CloseNow() })
	}
	require.NoError(r, r.sockets[who].Write(r.ctx, websocket.MessageBinary, []byte(text)))
}

// expect compares all but the text of an error.
func (r room) expect(who, want string) {
	r.Helper()
	kind, b, err := r.sockets[who].Read(r.ctx)
	require.Equal(r, websocket.MessageText, must(kind, err))
	have, _, _ := strings.Cut(string(b), `,"message"`)
	want, _, _ = strings.Cut(want, `,"message"`)
	require.Equal(r, want, have)
}

func (r room) refused(who, text, code string) {
	r.Helper()
	r.say(who, text)
	r.expect(who, `{"type":"error","code":"`+code+`"`)
}

func (r room) join(id lazily.PeerID, opts *Options) *Client {
	c := must(Join(r.ctx, r.url, id, opts))
	r.Cleanup(func() { c.Close() })
	return c
}

func TestPaths(t *testing.T) {
	r := newRoom(t, nil)
	for path, want := range map[string]int{
		"/health": 200, "/": 404, "/session/": 404, "/session/a/b": 404, "/session/a%0a": 404, "/session/" + strings.Repeat("a", 129): 404, "/session/a": 426,
	} {
		response := must(http.Get(r.base + path))
		body := must(io.ReadAll(response.Body))
		require.NoError(t, response.Body.Close())
		require.Equal(t, want, response.StatusCode, path)
		require.Equal(t, want == 200, string(body) == "ok")
	}
}

func TestErrorsInTheirOrderWithAnAllowlist(t *testing.T) {
	r := newRoom(t, &Options{Allow: map[lazily.PeerID][]lazily.PeerID{1: {2, 3}, 2: nil}})
	for _, bad := range []string{
		"", "[]", "null", `{"type":"join"}`, `{"type":"join","peer":null}`, `{"type":"join","peer":-1}`, `{"type":"join","peer":1.5}`, `{"type":"join","Peer":1}`,
		`{"type":"join","peer":9007199254740992}`, `{"type":"welcome","peer":1,"peers":[]}`, `{"type":"relay","to":1}`, `{"type":"ice","to":1,"from":2,"candidate":""}`,
	} {
		r.refused("a", bad, "bad_message")
	}
	r.refused("a", `{"type":"offer","to":9,"sdp":""}`, "not_joined")
	r.refused("a", `{"type":"join","peer":3}`, "permission_denied")
	r.say("a", `{"type":"join","peer":1,"capabilities":["x"]}`)
	r.expect("a", `{"type":"welcome","peer":1,"peers":[]}`)
	r.refused("a", `{"type":"join","peer":3}`, "already_joined")
	r.refused("b", `{"type":"join","peer":1}`, "duplicate_peer")
	r.refused("a", `{"type":"offer","to":9,"sdp":""}`, "permission_denied")
	r.refused("a", `{"type":"offer","to":3,"sdp":""}`, "unknown_target")

	r.say("b", `{"type":"join","peer":2}`)
	r.expect("b", `{"type":"welcome","peer":2,"peers":[1]}`)
	r.expect("a", `{"type":"peer-joined","peer":2}`)
	r.refused("b", `{"type":"relay","to":1,"payload":1}`, "permission_denied")
	for _, payload := range []string{`{"n": 18446744073709551615, "<":"\u00e9"}`, "null"} {
		r.say("a", `{"payload":`+payload+`,"to":2,"type":"relay"}`)
		r.expect("b", `{"type":"relay","from":1,"payload":`+payload+`}`)
	}
	require.NoError(t, r.sockets["b"].CloseNow())
	r.expect("a", `{"type":"peer-left","peer":2}`)
}

func TestClient(t *testing.T) {
	r := newRoom(t, &Options{MaxMessageBytes: 1000, Authenticate: func(r *http.Request, session string, id lazily.PeerID) error {
		if id == 1 && r.Header.Get("Authorization") != session {
			return errors.New("no")
		}
		return nil
	}})
	_, err := Join(r.ctx, r.url, 1, nil)
	require.ErrorContains(t, err, "permission_denied")
	one, two := r.join(1, &Options{Header: http.Header{"Authorization": {"a.B_9-"}}}), r.join(2, nil)
	require.Equal(t, []lazily.PeerID{1}, two.Peers())
	r.url += "other"
	require.Empty(t, r.join(3, nil).Peers())

	require.Error(t, one.Send(r.ctx, Message{Type: Relay, To: 2, Payload: []byte(`1,"from":3`)}))
	require.NoError(t, two.Send(r.ctx, Message{Type: Offer, To: 3}))
	require.NoError(t, one.Send(r.ctx, Message{Type: Offer, To: 2, From: 7, SDP: "v=0\r\n"}))
	var refusals int
	for range 2 {
		m, err := two.Recv(r.ctx)
		if refusal, ok := errors.AsType[*Error](err); ok && refusal.Code == "unknown_target" {
			refusals++
		} else {
			require.Equal(t, Message{Type: Offer, From: 1, SDP: "v=0\r\n"}, m)
		}
	}
	require.Equal(t, 1, refusals)

	require.NoError(t, two.Send(r.ctx, Message{Type: Offer, To: 1, SDP: strings.Repeat("x", 1000)}))
	require.Equal(t, Message{Type: PeerJoined, Peer: 2}, must(one.Recv(r.ctx)))
	require.Equal(t, Message{Type: PeerLeft, Peer: 2}, must(one.Recv(r.ctx)))
}

// A logLines passes on each record that a slog handler writes to it.
type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestPanicInAuthenticateRefusesOneJoin(t *testing.T) {
	logged := make(logLines, 10)
	r := newRoom(t, &Options{
		Logger: slog.New(slog.NewTextHandler(logged, nil)),
		Authenticate: func(_ *http.Request, _ string, id lazily.PeerID) error {
			if id == 1 {
				panic("secret")
			}
			return nil
		},
	})
	_, err := Join(r.ctx, r.url, 1, nil)
	require.Equal(t, &Error{Code: CodePermissionDenied, Message: "peer 1 may not join"}, err)
	require.Regexp(t, `Options.Authenticate panicked: secret.*signaling_test.go`, <-logged)
	require.Empty(t, r.join(2, nil).Peers())
}

func TestPeerThatDoesNotReadLosesOnlyItself(t *testing.T) {
	for name, opts := range map[string]*Options{"to a backlog": {MaxMessageBytes: 100 << 10, Timeout: time.Hour}, "to pings": {Timeout: time.Second}} {
		r := newRoom(t, opts)
		sender := r.join(1, nil)
		r.say("deaf", `{"type":"join","peer":2}`)
		require.Equal(t, PeerJoined, must(sender.Recv(r.ctx)).Type)
		for opts.MaxMessageBytes > 0 && len(sender.inbox) == 0 {
			require.NoError(t, sender.Send(r.ctx, Message{Type: Offer, To: 2, SDP: strings.Repeat("x", 90<<10)}))
		}
		require.Equal(t, Message{Type: PeerLeft, Peer: 2}, must(sender.Recv(r.ctx)), name)
	}
}

func compact(raw []byte) string {
	var b bytes.Buffer
	return must(&b, json.Compact(&b, raw)).String()
}

func TestConformanceUpstreamSignaling(t *testing.T) {
	type input struct {
		Conn string
		Recv json.RawMessage
	}
	type frame struct {
		Direction string
		Wire      json.RawMessage
		Input     input
	}
	vectors.Upstream(t, "lazily/upstream/signaling/*.json", func(t *testing.T, f struct {
		Frames, Rejects []frame
		Steps           []struct {
			Input  input
			Expect []struct {
				To    string
				Frame json.RawMessage
			}
		}
	},
	) {
		dialects, r := map[string]dialect{"client": fromClient, "server": fromServer}, newRoom(t, nil)
		require.NotZero(t, len(f.Frames)+len(f.Steps))
		for _, frame := range f.Frames {
			d, wire := dialects[frame.Direction], compact(frame.Wire)
			require.Equal(t, wire, string(d.encode(must(d.decode([]byte(wire))))))
		}
		for _, step := range f.Steps {
			r.say(step.Input.Conn, string(step.Input.Recv))
			for _, e := range step.Expect {
				r.expect(e.To, compact(e.Frame))
			}
		}
		for _, reject := range f.Rejects {
			if reject.Wire == nil {
				r.refused(reject.Input.Conn, string(reject.Input.Recv), "bad_message")
				continue
			}
			_, err := dialects[reject.Direction].decode(reject.Wire)
			require.Error(t, err)
		}
	})
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte(`{"type":"relay","to":2,"payload":{"a":[1]}}`))
	f.Add([]byte(`{"type":"welcome","peer":2,"peers":[1]}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, d := range []dialect{fromClient, fromServer} {
			if m, err := d.decode(b); err == nil {
				require.Equal(t, m, must(d.decode(d.encode(m))))
			}
		}
	})
}
