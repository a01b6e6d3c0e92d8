package stage_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/stage"
)

// A route makes a sender to a processor, which cuts streams into parts of 4 bytes.
type route func(*testing.T, handler) pipestream.Sender

func dialing(pool bool, opts pipestream.Options) route {
	return func(t *testing.T, h handler) pipestream.Sender {
		server := pipestreamtest.NewServer(h, &opts)
		t.Cleanup(server.Close)
		sending := &pipestream.Options{PartSize: 4}
		var s pipestream.Sender
		if pool {
			s = Must(pipestream.DialPool(Context(t), []string{server.URI}, pipestreamtest.ClientTLS(), sending))
		} else {
			s = Must(pipestream.Dial(Context(t), server.URI, pipestreamtest.ClientTLS(), sending))
		}
		t.Cleanup(func() { s.Close() })
		return s
	}
}

var (
	direct   = dialing(false, pipestream.Options{})
	pooled   = dialing(true, pipestream.Options{})
	coreOnly = dialing(false, pipestream.Options{CoreOnly: true})
	shallow  = dialing(false, pipestream.Options{MaxDepth: 1})
)

func forwarded(t *testing.T, h handler) pipestream.Sender {
	return direct(t, stage.Forward(direct(t, h)))
}

// scatterFiles sends a tree of files, each a tree of its pieces, and returns all errors.
func scatterFiles(t *testing.T, s pipestream.Sender, contents ...string) error {
	root := Must(s.Dehydrate(Context(t), pipestream.Header{}, &pipestream.TreeOptions{Flatten: true}))
	for i, content := range contents {
		h := named(fmt.Sprint("f", i))
		file := Must(root.Dehydrate(Context(t), h))
		if err := file.Scatter(Context(t), h, strings.NewReader(content)); err != nil {
			return err
		}
		file.Seal()
	}
	root.Seal()
	var all error
	for _, err := range root.Results(Context(t)) {
		all = errors.Join(all, err)
	}
	return all
}

// filesIn returns a sink that notes each of its parts.
func filesIn(j *journal) handler {
	return stage.Sink(func(_ context.Context, _ *writer, g *stage.Group) error {
		for part := range g.Parts {
			path, _ := part.Lookup(stage.KeyPath)
			j.add("%s=%s", path, read(part.Body))
		}
		return nil
	})
}

func TestFilesAreCommittedWholeOrNotAtAll(t *testing.T) {
	for name, c := range map[string]struct {
		route
		joins bool
	}{
		"direct": {direct, true}, "pool": {pooled, false}, "forwarded": {forwarded, false},
		"core only": {coreOnly, false}, "flattened": {shallow, false},
	} {
		t.Run(name, func(t *testing.T) {
			var whole journal
			require.NoError(t, scatterFiles(t, c.route(t, stage.Rehydrate(filesIn(&whole))), "a", "bcde"))
			require.ElementsMatch(t, []string{"f0=a", "f1=bcde"}, whole.list())

			var cut journal
			err := scatterFiles(t, c.route(t, stage.Rehydrate(filesIn(&cut))), "0123456789")
			if c.joins {
				require.NoError(t, err)
				require.Equal(t, []string{"f0=0123456789"}, cut.list())
				return
			}
			require.ErrorContains(t, err, `"f0" is only piece 0.0 of a longer payload`)
			require.ErrorIs(t, err, pipestream.ErrPermanent)
			require.Empty(t, cut.list())
		})
	}
}

func TestASinkRefusesWhatComesFromAStrayPiece(t *testing.T) {
	var commits journal
	sink := filesIn(&commits)
	lines := stage.ByLines(1)
	for name, s := range map[string]pipestream.Sender{
		"as it is":       pooled(t, sink),
		"transformed":    pooled(t, stage.Transform(echo, sink)),
		"split again":    pooled(t, stage.Parse(lines, stage.Rehydrate(sink), nil)),
		"scattered on":   direct(t, stage.Scatter(stage.BySize(0), direct(t, sink), nil)),
		"cut by Parse":   direct(t, stage.Rehydrate(stage.Parse(lines, stage.Forward(direct(t, sink)), nil))),
		"cut by Scatter": direct(t, stage.Rehydrate(stage.Scatter(lines, pooled(t, sink), nil))),
	} {
		_, err := s.Process(Context(t), nil, named("f"), io.MultiReader(strings.NewReader("a\nb\nc\n")))
		require.ErrorContains(t, err, "came without the others", name)
		require.Empty(t, commits.list(), name)
	}

	// What needs no cutting is no piece.
	Must(direct(t, stage.Scatter(lines, pooled(t, sink), nil)).Process(Context(t), nil, named("f"), strings.NewReader("a\n")))
	require.Equal(t, []string{"f=a\n"}, commits.list())
}

func TestARedeemedPieceIsNotCommitted(t *testing.T) {
	var commits journal
	conn := dialing(false, pipestream.Options{VerifyFirst: true})(t, stage.Transform(approved(""), filesIn(&commits))).(*pipestream.Conn)
	failure, _ := errors.AsType[*pipestream.Error](scatterFiles(t, conn, "01234567"))
	_, err := conn.Redeem(Context(t), nil, failure.Claim.ID)
	require.ErrorContains(t, err, "came without the others")
	require.Empty(t, commits.list())
}

func TestAPieceOfAnArchiveIsNotUnpacked(t *testing.T) {
	// The first piece is a sound archive of one member.
	unpack := stage.Parse(stage.Archive(nil), nil, nil)
	err := serveHere(t, stage.Parse(stage.BySize(1024), unpack, nil), tarOf("a", "x", "b", "y"))
	require.ErrorContains(t, err, "part 1: ")
	require.ErrorContains(t, err, "put stage.Rehydrate in front")
}

func TestPartsWithoutNamesAreNotEachTakenForTheirTree(t *testing.T) {
	tree := Must(pooled(t, stage.Aggregate(sum, nil)).Dehydrate(Context(t), pipestream.Header{}, nil))
	for _, number := range []string{"1", "2"} {
		require.NoError(t, tree.Send(Context(t), pipestream.Header{}, strings.NewReader(number)))
	}
	tree.Seal()
	outcome, err := tree.Wait(Context(t))
	require.Error(t, err)
	require.ErrorContains(t, outcome.Failures[0].Err, "came without the others")
}

// A worker behind a gateway has the headers of a piece's trees, and none of their other parts.
func TestAWorkerDoesNotCommitAPiece(t *testing.T) {
	var commits journal
	for _, h := range []handler{filesIn(&commits), stage.Rehydrate(filesIn(&commits))} {
		e := text("x")
		e.Parent = &entity{Header: named("f")}
		e.Place = pipestream.Place{Index: []int64{0}, Piece: true}
		require.ErrorIs(t, h.ServeEntity(t.Context(), pipestream.NewResultWriter(io.Discard), e), pipestream.ErrPermanent)
	}
	require.Empty(t, commits.list())
}

func TestAPlaceDoesNotShiftOrDependOnTheRoute(t *testing.T) {
	where := handlerFunc(func(_ context.Context, w *writer, e *entity) error {
		if strings.Contains(read(e.Body), "bad") {
			return errors.New("a bad part")
		}
		tenant, _ := e.Lookup("tenant")
		_, err := fmt.Fprintf(w, "%v%s ", e.Place, tenant)
		return err
	})
	opts := &stage.ParseOptions{Policy: bestEffort}
	lines := stage.ByLines(1)
	for name, next := range map[string]handler{
		"Parse":           stage.Parse(lines, where, opts),
		"Forward":         stage.Parse(lines, stage.Forward(pooled(t, where)), opts),
		"Forward, Parse":  stage.Forward(direct(t, stage.Parse(lines, where, opts))),
		"Scatter":         stage.Scatter(lines, direct(t, where), opts),
		"Scatter to pool": stage.Scatter(lines, pooled(t, where), opts),
	} {
		conn := Connect(t, stage.Parse(stage.Archive(nil), next, opts), nil)
		h := pipestream.Header{Metadata: map[string]string{"tenant": "t"}}
		got, _, err := process(t, conn, h, tarOf("a", "x\nbad\ny\n", "b", "bad\nz\n"))
		require.NoError(t, err, name)
		require.Equal(t, "0.0t 0.2t 1.1t ", got, name)
	}
}

// A lockedFS cannot open the file b.
type lockedFS struct{ fs.FS }

func (f lockedFS) Open(name string) (fs.File, error) {
	if name == "b" {
		return nil, fs.ErrPermission
	}
	return f.FS.Open(name)
}

func TestAnUnreadableFileFailsAlone(t *testing.T) {
	folder := stage.Folder(lockedFS{fstest.MapFS{"a": {Data: []byte("x")}, "b": {}, "c": {Data: []byte("y")}}})
	split := func(context.Context, *entity) iter.Seq2[*entity, error] { return folder }
	for _, policy := range []*pipestream.Policy{bestEffort, nil} {
		opts := &stage.ParseOptions{Policy: policy}
		sink, commits := recording()
		for name, h := range map[string]handler{
			"Parse":           stage.Parse(split, stage.Sink(sink), opts),
			"Scatter":         stage.Scatter(split, direct(t, stage.Sink(sink)), opts),
			"Scatter to pool": stage.Scatter(split, pooled(t, echo), opts),
		} {
			got, header, err := process(t, Connect(t, h, nil), pipestream.Header{}, "")
			if policy == nil {
				require.Regexp(t, `"b": .*permission denied`, err, name)
				continue
			}
			require.NoError(t, err, name)
			require.Regexp(t, `^"b": .*permission denied$`, header.Metadata[stage.KeyFailures], name)
			if got != "xy" {
				require.Equal(t, "[a=x c=y] missing 1", <-commits, name)
			}
		}
		require.Empty(t, commits)
	}
}
