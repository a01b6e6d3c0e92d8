package stage_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

func TestTransformAndPassthrough(t *testing.T) {
	stamp := func(_ context.Context, h *pipestream.Header) error {
		h.Metadata["seen"] = h.ContentType
		return nil
	}
	checked := pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		assert.Equal(t, []any{int64(3), sha256.Sum256([]byte("ABC"))}, []any{e.Size, e.Checksum})
		return stage.Passthrough(stamp, nil).ServeEntity(ctx, w, e)
	})
	conn := Connect(t, stage.Forward(Connect(t, stage.Transform(upper, checked), nil)), nil)
	h := named("a.txt")
	h.DocID = "doc"
	got, result, err := process(t, conn, h, "abc")
	require.NoError(t, err)
	require.Equal(t, "ABC", got)
	require.Equal(t, pipestream.Header{ContentType: "text/upper", DocID: "doc", Metadata: map[string]string{"path": "a.txt", "seen": "text/upper"}}, result)
	_, _, err = process(t, conn, h, "bad")
	require.ErrorContains(t, err, "a bad part")
}

func TestMux(t *testing.T) {
	says := func(text string) pipestream.Handler {
		return pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, _ *pipestream.Entity) error {
			_, err := io.WriteString(w, text)
			return err
		})
	}
	mux := stage.Mux{
		Types:  map[string]pipestream.Handler{"text/html": says("html"), "text/*": says("text")},
		Layers: map[pipestream.DataLayer]pipestream.Handler{pipestream.ParsedData: says("parsed")},
	}
	route := func(contentType string, layer pipestream.DataLayer) string {
		var out strings.Builder
		e := &pipestream.Entity{Header: pipestream.Header{ContentType: contentType, Layer: layer}}
		if err := mux.ServeEntity(t.Context(), pipestream.NewResultWriter(&out), e); errors.Is(err, pipestream.CodeEntityInvalid) {
			return "refused"
		}
		return out.String()
	}
	require.Equal(t, []string{"html", "text", "parsed", "refused"},
		[]string{route("Text/HTML ; charset=utf-8", 2), route("text/csv", 2), route("image/png", 2), route("", 0)})
	mux.Types["*/*"] = says("other")
	require.Equal(t, "other", route("", 0))
}

// sendFiles sends a tree of files, each a tree of the parts that its content has between commas.
func sendFiles(t *testing.T, conn *pipestream.Conn, outer, inner pipestream.Policy, contents ...string) *pipestream.Tree {
	root := Must(conn.Dehydrate(t.Context(), pipestream.Header{Policy: &outer}, nil))
	for i, content := range contents {
		h := named(fmt.Sprint("f", i))
		h.Policy = &inner
		file := Must(root.Dehydrate(t.Context(), h))
		for part := range strings.SplitSeq(content, ",") {
			require.NoError(t, file.Send(t.Context(), pipestream.Header{}, strings.NewReader(part)))
		}
		file.Seal()
	}
	return root
}

var strict, lenient = pipestream.Policy{}, pipestream.Policy{Mode: pipestream.Lenient}

func TestSinkCommitsOnlyWhatHasPassed(t *testing.T) {
	sink, commits := recording()
	conn := Connect(t, stage.Transform(upper, stage.Rehydrate(stage.Sink(sink))), &pipestream.Options{MaxHandlers: 1})
	for _, c := range []struct {
		outer, inner pipestream.Policy
		second, want string
	}{
		{strict, strict, "c,d", "[f0=AB f1=CD] missing 0"},
		{strict, strict, "c,bad", ""},
		{lenient, strict, "c,bad", "[f0=AB] missing 1"},
		{strict, lenient, "bad,c,bad", "[f0=AB f1=C] missing 2"},
	} {
		root := sendFiles(t, conn, c.outer, c.inner, "a,b", c.second)
		require.NoError(t, root.Barrier(Context(t)))
		require.Empty(t, commits, "every file has finished, and the document is still open")
		root.Seal()
		var results string
		for r, err := range root.Results(Context(t)) {
			if err != nil {
				continue // Wait has the verdict
			}
			results += read(r.Body)
		}
		if _, err := root.Wait(t.Context()); c.want == "" {
			require.ErrorIs(t, err, pipestream.CodePolicyNotMet)
			require.Empty(t, commits)
		} else {
			require.NoError(t, err)
			require.Equal(t, "committed", results)
			require.Equal(t, c.want, <-commits)
		}
	}

	root := sendFiles(t, conn, strict, strict, "a")
	require.NoError(t, root.Barrier(Context(t)))
	root.Cancel(nil)
	got, _, err := process(t, conn, named("alone"), "x")
	require.NoError(t, err)
	require.Equal(t, []string{"committed", "[alone=X] missing 0"}, []string{got, <-commits})
}

// A changing source has other bytes when it is sent than when it was hashed.
type changing struct{ *strings.Reader }

func (c changing) Seek(offset int64, whence int) (int64, error) {
	if offset < 0 {
		text := make([]byte, c.Size())
		Must(c.ReadAt(text, 0))
		text[len(text)-1]++
		c.Reset(string(text))
		return 0, nil
	}
	return c.Reader.Seek(offset, whence)
}

func TestSinkDoesNotCommitACorruptPayload(t *testing.T) {
	sink, commits := recording()
	archive := tarOf("a", strings.Repeat("x", 2<<20)) + "padding"
	for _, handler := range []pipestream.Handler{
		stage.Sink(sink),
		stage.Parse(stage.Archive(nil), stage.Sink(sink), nil),
		stage.Scatter(stage.Archive(nil), Connect(t, stage.Sink(sink), nil), nil),
	} {
		_, err := Connect(t, handler, nil).Process(Context(t), nil, pipestream.Header{}, changing{strings.NewReader(archive)})
		require.ErrorIs(t, err, pipestream.CodeIntegrity)
		require.Empty(t, commits)
	}
}

func TestOnlyTheAttemptThatSucceededCounts(t *testing.T) {
	sink, commits := recording()
	held := stage.Sink(sink, func(_ context.Context, _ *pipestream.ResultWriter, g *stage.Group) error {
		if g.Tree.DocID == "refused" {
			return errors.New("the sink is down")
		}
		return nil
	})
	conn := Connect(t, pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if err := held.ServeEntity(ctx, w, e); err != nil || e.Retries == int(e.ID.Entity%3) {
			return err
		}
		return errors.New("after it was held")
	}), nil)
	for _, docID := range []string{"", "refused"} {
		root := Must(conn.Dehydrate(t.Context(), pipestream.Header{DocID: docID, Policy: &pipestream.Policy{OnFailure: pipestream.Retry, RetryDelay: -1}}, nil))
		var want []string
		for i := range 200 {
			content := strings.Repeat(strconv.Itoa(i), 1+i/199*100_000)
			want = append(want, "="+content)
			require.NoError(t, root.Send(t.Context(), pipestream.Header{}, strings.NewReader(content)))
		}
		root.Seal()
		_, err := root.Wait(Context(t))
		require.True(t, fmt.Sprint(want, " missing 0") == <-commits)
		require.Equal(t, docID == "refused", errors.Is(err, pipestream.CodeHandlerFailed))
	}
}

func TestHeldPartsAreBoundedAndGivenBack(t *testing.T) {
	sink, commits := recording()
	conn := Connect(t, stage.Sink(sink), &pipestream.Options{MaxHeldBytes: 2000})
	for range 3 {
		for content, fits := range map[string]bool{"a,b,c": true, "a,b,c,d": false} {
			root := sendFiles(t, conn, strict, strict, content)
			root.Seal()
			var failure error
			for _, err := range root.Results(Context(t)) {
				failure = errors.Join(failure, err)
			}
			if fits {
				require.NoError(t, failure)
			} else {
				require.ErrorContains(t, failure, "Options.MaxHeldBytes")
			}
		}
	}
	require.Len(t, commits, 3)
}

var sum = func(_ context.Context, w *pipestream.ResultWriter, g *stage.Group) error {
	total := 0
	for part := range g.Parts {
		total += Must(strconv.Atoi(read(part.Body)))
	}
	_, err := fmt.Fprint(w, total)
	return err
}

func TestAggregateAtEachLevel(t *testing.T) {
	for want, handler := range map[string]pipestream.Handler{
		"f0:3 f1:70 ": stage.Aggregate(sum, nil),
		":73 ":        stage.Aggregate(sum, stage.Aggregate(sum, nil)),
	} {
		root := sendFiles(t, Connect(t, handler, nil), strict, strict, "1,2", "30,40")
		root.Seal()
		var got string
		for r, err := range root.Results(Context(t)) {
			if require.NoError(t, err); r.Size > 0 {
				got += r.Input.Metadata[stage.KeyPath] + ":" + read(r.Body) + " "
			}
		}
		require.Equal(t, want, got)
	}
}

func TestParseHereAndOverAnotherProcessor(t *testing.T) {
	for name, parse := range map[string]func(stage.Splitter, pipestream.Handler, *stage.ParseOptions) pipestream.Handler{
		"Parse": stage.Parse,
		"Scatter": func(s stage.Splitter, next pipestream.Handler, opts *stage.ParseOptions) pipestream.Handler {
			return stage.Scatter(s, Connect(t, next, nil), opts)
		},
	} {
		t.Run(name, func(t *testing.T) {
			large := strings.Repeat("y", 3<<20)
			archive := tarOf("a", "x", "b", "bad", "c", large)
			_, _, err := process(t, Connect(t, parse(stage.Archive(nil), upper, nil), nil), pipestream.Header{}, archive)
			require.ErrorContains(t, err, `"b": `)

			failed := make(chan string, 10)
			opts := &stage.ParseOptions{
				Policy:    &pipestream.Policy{Mode: pipestream.Quorum, Ratio: 0.6},
				OnFailure: func(_ context.Context, part pipestream.Header, _ error) { failed <- part.Metadata[stage.KeyPath] },
			}
			conn := Connect(t, parse(stage.Archive(nil), upper, opts), nil)
			got, result, err := process(t, conn, pipestream.Header{}, archive)
			require.NoError(t, err)
			require.True(t, got == "X"+strings.ToUpper(large))
			require.Equal(t, []string{"text/upper", "1", "b"}, []string{result.ContentType, result.Metadata[stage.KeyMissing], <-failed})
			require.Regexp(t, `^"b": .*a bad part$`, result.Metadata[stage.KeyFailures])
			_, _, err = process(t, conn, pipestream.Header{}, tarOf("a", "x", "b", "bad"))
			require.ErrorIs(t, err, pipestream.CodePolicyNotMet)

			sink, commits := recording()
			conn = Connect(t, parse(stage.ByLines(1), stage.Transform(upper, stage.Rehydrate(stage.Sink(sink))), opts), nil)
			_, _, err = process(t, conn, named("f"), "a\nbad\nc\n")
			require.NoError(t, err)
			require.Equal(t, "[f=A\nC\n] missing 1", <-commits)

			// The limits of section 10.4.
			conn = Connect(t, parse(stage.BySize(1), upper, &stage.ParseOptions{PartsPerMB: 10}), nil)
			_, _, err = process(t, conn, pipestream.Header{}, "1234567890")
			require.NoError(t, err)
			_, _, err = process(t, conn, pipestream.Header{}, "12345678901")
			require.ErrorIs(t, err, pipestream.CodeEntityTooLarge)
			var chain pipestream.Handler = upper
			for depth := 1; depth <= 8; depth++ {
				chain = parse(stage.BySize(0), chain, nil)
				_, _, err := process(t, Connect(t, chain, nil), pipestream.Header{}, "x")
				require.Equal(t, depth == 8, errors.Is(err, pipestream.CodeDepthExceeded), err)
			}
		})
	}
}

func TestSendKeepsEachPartWhole(t *testing.T) {
	sink, commits := recording()
	conn, large := Connect(t, stage.Sink(sink), nil), strings.Repeat("x", 3<<20)
	root := Must(conn.Dehydrate(t.Context(), pipestream.Header{}, nil))
	require.NoError(t, stage.Send(t.Context(), root, stage.Folder(fstest.MapFS{"a": {Data: []byte(large)}})))
	require.NoError(t, stage.Send(t.Context(), root, stage.Archive(nil)(t.Context(), &pipestream.Entity{Body: strings.NewReader(tarOf("b", large)), Size: -1})))
	root.Seal()
	Must(root.Wait(Context(t)))
	require.True(t, "[a="+large+" b="+large+"] missing 0" == <-commits)
}
