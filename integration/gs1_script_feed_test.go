package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/gs1/gs1http"
)

// A jsFollower is gs1.js in Node.js.
type jsFollower struct {
	t     *testing.T
	stdin io.Writer
	lines *json.Decoder
}

// A jsLine is an update, a status, or the outcome of a send.
type jsLine struct {
	SID, Seq       uint64
	Kind           string
	Final, Changed bool
	State          any
	StateText      string
	Cursor         string
	Status         string
	Sent           bool
	Error          struct {
		Code, Reason string
		Status       int
	}
}

func followInNode(t *testing.T, args ...string) *jsFollower {
	node := nodeCommand(t, "follow.mjs", args...)
	f := &jsFollower{t: t, stdin: must(node.StdinPipe()), lines: json.NewDecoder(must(node.StdoutPipe()))}
	daemon(t, node)
	return f
}

// next returns the next line, passing over every status but caught-up.
func (f *jsFollower) next() jsLine {
	for {
		var line jsLine
		require.NoError(f.t, f.lines.Decode(&line))
		if line.Status == "" || line.Status == "caught-up" {
			return line
		}
	}
}

// expect checks the next lines, each as "SID KIND STATE", "SID CODE" or a status. It returns the last cursor.
func (f *jsFollower) expect(want ...string) (cursor string) {
	f.t.Helper()
	for _, summary := range want {
		switch line := f.next(); {
		case line.Status != "":
			require.Equal(f.t, summary, line.Status)
		case line.Error.Code != "":
			require.Equal(f.t, summary, fmt.Sprint(line.SID, " ", line.Error.Code))
		default:
			require.Equal(f.t, summary, fmt.Sprint(line.SID, " ", line.Kind, " ", line.StateText))
			cursor = line.Cursor
		}
	}
	return cursor
}

// send calls send with arguments given as a JSON array, and returns the outcome.
func (f *jsFollower) send(args string) jsLine {
	must(fmt.Fprintln(f.stdin, args))
	for {
		if line := f.next(); line.Sent {
			return line
		}
	}
}

// serveFeed serves a handler of the feed until the test ends.
func serveFeed(t *testing.T, feed *gs1.Feed, handler http.Handler) *httptest.Server {
	web := httptest.NewServer(handler)
	t.Cleanup(func() {
		web.CloseClientConnections()
		_ = feed.Close() // Its clients have been cut off.
		web.Close()
	})
	return web
}

// A cutWriter breaks a response off after some bytes, wherever in an event that is.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	w.left -= n
	if n < len(p) && err == nil {
		err = io.ErrShortWrite
	}
	return n, err
}

func (w *cutWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// A stateMaker makes random values of every kind, and random edits of them.
type stateMaker struct{ *rand.Rand }

func (m stateMaker) text() string {
	pieces := []string{
		"a", "b", "t", "_", "null", "__proto__", "constructor", "0", "12", " ", "|", `\`, `"`, "]", ".", "\n", "\r", "\x00",
		" @idx=1", "@end", "é", "\uffff", "😀", "\u2028", "\ufeff",
	}
	var text strings.Builder
	for range m.IntN(3) {
		text.WriteString(pick(m.Rand, pieces))
	}
	return text.String()
}

func (m stateMaker) scalar() glyph.Value {
	return pick(m.Rand, []glyph.Value{
		{},
		glyph.Bool(m.IntN(2) == 0),
		glyph.Int(int64(m.Uint64()) >> m.IntN(64)),
		glyph.Float(float64(m.IntN(5))),
		glyph.Float(m.NormFloat64() * math.Pow10(m.IntN(50)-25)),
		glyph.String(m.text()),
		glyph.String(strings.Repeat(m.text(), 20)),
		glyph.Bytes([]byte(m.text())),
		glyph.Time(time.Unix(m.Int64N(1<<35), m.Int64N(1e9))),
		glyph.Ref(m.text()),
	})
}

func (m stateMaker) value(depth int) glyph.Value {
	if depth == 0 {
		return m.scalar()
	}
	fields := map[string]glyph.Value{}
	for range m.IntN(4) {
		fields[m.text()] = m.value(depth - 1)
	}

	switch m.IntN(6) {
	case 0:
		return glyph.Map(fields)
	case 1:
		return glyph.Struct("Item", fields)
	case 2:
		return glyph.Sum("Ok", m.value(depth-1))
	case 3: // Rows of one shape hash as a table.
		rows := make([]glyph.Value, m.IntN(5))
		for i := range rows {
			fields["id"] = m.value(depth - 1)
			rows[i] = glyph.Map(fields)
		}
		return glyph.List(rows...)
	}
	return m.scalar()
}

// edit returns v with one change somewhere in it.
func (m stateMaker) edit(v glyph.Value) glyph.Value {
	switch v.Kind() {
	case glyph.KindString:
		return glyph.String(v.Text() + m.text())
	case glyph.KindList:
		return m.editList(v)
	case glyph.KindMap:
		return glyph.Map(m.editFields(v))
	case glyph.KindStruct:
		return glyph.Struct(v.Name(), m.editFields(v))
	}
	return m.value(2)
}

func (m stateMaker) editList(list glyph.Value) glyph.Value {
	items := make([]glyph.Value, list.Len())
	for i := range items {
		items[i] = list.Index(i)
	}

	i := m.IntN(len(items) + 1)
	switch {
	case i == len(items) || m.IntN(3) == 0:
		items = slices.Insert(items, i, m.value(1))
	case m.IntN(3) == 0:
		items = slices.Delete(items, i, i+1)
	default:
		items[i] = m.edit(items[i])
	}
	return glyph.List(items...)
}

func (m stateMaker) editFields(v glyph.Value) map[string]glyph.Value {
	fields := maps.Collect(v.Entries())
	key := pick(m.Rand, append(slices.Sorted(maps.Keys(fields)), m.text(), m.text()))
	if m.IntN(6) == 0 {
		delete(fields, key)
	} else {
		fields[key] = m.edit(fields[key])
	}
	return fields
}

// publishRandomStates sends edits and text on a stream, ends it, and returns each state that it had.
func publishRandomStates(t *testing.T, stream *gs1.Stream, m stateMaker) []glyph.Value {
	// Both containers are wider than one node of the client's trees.
	list := make([]glyph.Value, 60)
	wide := map[string]glyph.Value{}
	for i := range list {
		list[i] = m.value(1)
		wide[m.text()+m.text()] = m.value(1)
	}
	fields := map[string]glyph.Value{"answer": glyph.String(""), "list": glyph.List(list...), "wide": glyph.Map(wide)}

	var states []glyph.Value
	note := func(err error) {
		require.NoError(t, err)
		states = append(states, glyph.Map(fields))
	}
	for range 20 {
		for range 15 {
			for range 1 + m.IntN(4) {
				key := pick(m.Rand, []string{"answer", "list", "wide"})
				fields[key] = m.edit(fields[key])
			}
			note(stream.Set(t.Context(), glyph.Map(fields)))
		}

		answer := stream.Text(t.Context(), "answer")
		for range 5 {
			token := m.text()
			fields["answer"] = glyph.String(fields["answer"].Text() + token)
			_, err := io.WriteString(answer, token)
			note(err)
		}
		require.NoError(t, answer.Close())
	}
	require.NoError(t, stream.End(t.Context()))
	return states
}

func TestJSHasEachStateOfARealFeedAcrossCuts(t *testing.T) {
	t.Parallel()
	for seed, opts := range []gs1.Options{{}, {CompactPatches: true, CRC: true}} {
		t.Run(fmt.Sprint("compact=", opts.CompactPatches), func(t *testing.T) {
			t.Parallel()
			feed := gs1.NewFeed(&opts)
			states := publishRandomStates(t, feed.Stream(1), stateMaker{rand.New(rand.NewPCG(uint64(seed), 7))})

			var connections atomic.Int64
			events := gs1http.SSE(feed, nil)
			web := serveFeed(t, feed, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				events.ServeHTTP(&cutWriter{w, 2003 * int(connections.Add(1))}, r)
			}))

			node := followInNode(t, web.URL)
			patches := 0
			for seq := uint64(0); ; seq++ {
				line := node.next()
				require.Empty(t, line.Error.Reason)
				require.Equal(t, seq, line.Seq)
				if line.Kind == "patch" {
					patches++
				}

				// A step that changes nothing has no frame, and the close of a text has one.
				got := must(glyph.Parse([]byte(line.StateText), nil))
				i := slices.IndexFunc(states, got.Equal)
				require.GreaterOrEqual(t, i, 0, "seq %d has a state that the sender never had", seq)
				states = states[i:]
				require.Equal(t, jsonValue(must(got.MarshalJSON())), line.State)

				if line.Final {
					require.True(t, got.Equal(states[len(states)-1]))
					break
				}
			}
			require.Greater(t, patches, 300)
			require.Greater(t, connections.Load(), int64(5))
		})
	}
}

func TestJSHealsEachTimeFromARealFeed(t *testing.T) {
	t.Parallel()
	feed := gs1.NewFeed(nil)
	web := serveFeed(t, feed, gs1http.SSE(feed, nil))
	run := feed.Stream(1)
	increment := gs1.Frame{Kind: gs1.KindPatch, Payload: []byte("@patch\n~ n +1\n@end")}
	require.NoError(t, run.Set(t.Context(), map[string]int{"n": 1}))
	cursor := followInNode(t, web.URL).expect("1 doc {n=1}")

	// A client that starts at a cursor has no state for its first patch.
	node := followInNode(t, web.URL, cursor)
	node.expect("caught-up")
	require.NoError(t, run.Send(t.Context(), increment))
	node.expect("1 NO_STATE")
	require.ElementsMatch(t, []string{"{n=2}", ""}, []string{node.next().StateText, node.next().StateText})

	// Once a patch has been lost, the feed has no state either.
	require.NoError(t, feed.Relay(t.Context(), gs1.Frame{SID: 1, Seq: 2, Kind: gs1.KindPatch, Payload: increment.Payload, HasBase: true}))
	node.expect("1 BASE_MISMATCH")
	require.ElementsMatch(t, []string{"NO_STATE", ""}, []string{node.next().Error.Code, node.next().Error.Code})
	require.NoError(t, run.Set(t.Context(), map[string]int{"n": 9}))
	node.expect("1 doc {n=9}")
}

func TestJSFollowsAView(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	feed := gs1.NewFeed(nil)
	view := feed.View("ann")
	var away sync.Mutex // keeps the client from coming back
	web := serveFeed(t, feed, gs1http.SSE(feed, &gs1http.Options{View: func(*http.Request) (*gs1.View, error) {
		away.Lock()
		defer away.Unlock()
		return view, nil
	}}))
	for sid := range uint64(5) {
		require.NoError(t, feed.Stream(sid).Set(ctx, "old"))
		require.NoError(t, feed.Stream(sid).Set(ctx, "new"))
	}
	require.NoError(t, feed.Stream(5).Row(ctx, "of a SID without state"))
	view.Add(1, 2, 5)

	node := followInNode(t, web.URL, gs1.CursorLatest)
	node.expect("1 doc new", "2 doc new", "caught-up")
	view.Add(3)
	node.expect("3 doc old", "3 doc new")
	view.Remove(1)
	node.expect("1 SID_REMOVED")

	away.Lock()
	web.CloseClientConnections()
	require.Eventually(t, func() bool { return feed.Stats().Clients == 0 }, time.Minute, time.Millisecond)
	view.Remove(2)
	view.Add(4)
	away.Unlock()
	node.expect("4 SEQ_GAP", "2 SID_REMOVED", "caught-up")
	require.ElementsMatch(t, []string{"new", ""}, []string{node.next().StateText, node.next().StateText})

	require.NoError(t, feed.Stream(3).End(ctx))
	node.expect("3 doc new")
	require.NoError(t, feed.Forget(ctx, 3))
	node.expect("3 SID_REMOVED")

	// The end of a SID without state is all that is left of it for a client that was away.
	require.NoError(t, feed.Stream(6).End(ctx))
	require.NoError(t, feed.Stream(4).Set(ctx, "later"))
	node.expect("4 doc later")
	away.Lock()
	web.CloseClientConnections()
	require.Eventually(t, func() bool { return feed.Stats().Clients == 0 }, time.Minute, time.Millisecond)
	view.Add(6)
	away.Unlock()
	line := node.next()
	for !line.Final {
		line = node.next()
	}
	require.EqualValues(t, 6, line.SID)
}

func TestJSSendsEvents(t *testing.T) {
	t.Parallel()
	taken := make(chan string, 1)
	feed := gs1.NewFeed(&gs1.Options{OnFrame: func(_ context.Context, from string, f gs1.Frame) error {
		if strings.HasPrefix(string(f.Payload), "Cancel") {
			return errors.New("it is too late to cancel")
		}
		taken <- fmt.Sprint(from, " ", f.SID, " ", f.Kind, " ", string(f.Payload))
		return nil
	}})
	view := feed.View("ann")
	view.Add(1<<63 + 1)
	web := serveFeed(t, feed, gs1http.SSE(feed, &gs1http.Options{View: func(*http.Request) (*gs1.View, error) { return view, nil }}))
	node := followInNode(t, web.URL+"?cursor=latest")

	require.Empty(t, node.send(`["9223372036854775809", "Approve", {"call": 3, "note": "é\r\n\ud800", "ratio": 0.5}]`).Error)
	require.Equal(t, "ann 9223372036854775809 ui Approve{call=3 note=\"é\\r\\n\ufffd\" ratio=0.5}", <-taken)

	refusal := node.send(`["9223372036854775809", "Cancel"]`).Error
	require.Equal(t, "REFUSED", refusal.Code)
	require.Contains(t, refusal.Reason, "it is too late to cancel")
	require.Equal(t, http.StatusForbidden, node.send(`[2, "Approve"]`).Error.Status)
}

// The feed's server allows the page's origin and no header, so a preflight would fail.
func TestJSResumesAcrossOriginsWithoutAPreflight(t *testing.T) {
	t.Parallel()
	feed := gs1.NewFeed(nil)
	events := gs1http.SSE(feed, nil)
	mux := http.NewServeMux()
	mux.Handle("GET /gs1.js", gs1http.Script())
	mux.HandleFunc("GET /events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		events.ServeHTTP(w, r)
	})
	api := serveFeed(t, feed, mux)

	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `<!doctype html><meta charset="utf-8"><pre></pre><script type="module">
			import { follow } from "%[1]s/gs1.js";
			for await (const update of follow("%[1]s/events")) {
				document.querySelector("pre").textContent += (update.error?.code ?? update.state.answer) + ";";
			}
		</script>`, api.URL)
	}))
	t.Cleanup(site.Close)

	run := feed.Stream(1)
	require.NoError(t, run.Set(t.Context(), map[string]string{"answer": "a"}))
	page := startBrowser(t)
	require.NoError(t, chromedp.Do(page.ctx, chromedp.Navigate(site.URL)))
	page.shows("pre", "a;")

	api.CloseClientConnections()
	answer := run.Text(t.Context(), "answer")
	must(io.WriteString(answer, "é"))
	require.NoError(t, answer.Close())
	page.shows("pre", "a;aé;aé;")
}
