package gs1_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func segmentFiles(dir string) []string { return must(filepath.Glob(filepath.Join(dir, "*.gs1"))) }

func TestFeedOnDiskOutlivesItsProcess(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		opts := &gs1.Options{LogBytes: 4000, Sync: true}
		feed := closing(t, must(gs1.OpenFeed(dir, opts)))
		if runtime.GOOS != "windows" {
			_, err := gs1.OpenFeed(dir, opts)
			require.ErrorContains(t, err, "in use by another writer")
		}
		board := newSwitchboard(t, feed)
		follower := board.follow(nil)
		require.NoError(t, feed.Stream(2).End(t.Context()))
		next(t, follower)
		for n := range 100 {
			setSteps(t, feed.Stream(1), n, n+1)
			next(t, follower)
		}
		board.switchTo(nil)
		setSteps(t, feed.Stream(1), 100, 102)
		require.NoError(t, feed.Close())
		require.LessOrEqual(t, len(segmentFiles(dir)), 10)

		feed = closing(t, must(gs1.OpenFeed(dir, opts)))
		require.ErrorIs(t, feed.Stream(2).End(t.Context()), gs1.ErrFinal)
		setSteps(t, feed.Stream(1), 101, 103)
		board.switchTo(feed)
		for n := 100; n < 103; n++ {
			u := next(t, follower)
			require.Equal(t, gs1.KindPatch, u.Kind)
			require.EqualValues(t, n, u.Seq)
			requireState(t, step(n), u)
		}
	})
}

func TestLogCutAtAnyByteOpens(t *testing.T) {
	dir := t.TempDir()
	feed := must(gs1.OpenFeed(dir, nil))
	file := segmentFiles(dir)[0]
	var ends []int // of the file, after each frame
	for n := range 4 {
		ends = append(ends, len(must(os.ReadFile(file))))
		require.NoError(t, feed.Stream(1).Set(t.Context(), n))
	}
	require.NoError(t, feed.Close())
	whole := must(os.ReadFile(file))
	for size := ends[0]; size < len(whole)-1; size++ {
		require.NoError(t, os.WriteFile(file, append(whole[:size:size], make([]byte, size%3)...), 0o666))
		feed := must(gs1.OpenFeed(dir, nil))
		frames := 0
		for frames+1 < len(ends) && ends[frames+1]-1 <= size {
			frames++
		}
		state, ok := feed.Stream(1).State()
		require.EqualValues(t, frames, feed.Stats().Frames, size)
		require.True(t, frames == 0 && !ok || state.Int() == int64(frames-1), size)
		require.NoError(t, feed.Close())
	}
}

// After a power cut, a client may have frames that the log lacks, and whose places are used again.
func TestCursorPastWhatACrashLeftIsAGap(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		feed := must(gs1.OpenFeed(dir, nil))
		board := newSwitchboard(t, feed)
		follower := board.follow(nil)
		setSteps(t, feed.Stream(1), 0, 3)
		synctest.Wait()
		board.switchTo(nil)
		require.NoError(t, feed.Close())
		file := segmentFiles(dir)[0]
		require.NoError(t, os.Truncate(file, must(os.Stat(file)).Size()-10))

		feed = closing(t, must(gs1.OpenFeed(dir, nil)))
		setSteps(t, feed.Stream(1), 50, 55)
		require.NoError(t, feed.Stream(1).End(t.Context()))
		board.switchTo(feed)
		final, faults := untilFinal(t, follower)
		requireState(t, step(54), final)
		require.Len(t, faults, 1)
		require.ErrorIs(t, faults[0], gs1.ErrGap)
	})
}

func TestDamagedLogIsRefusedAndKept(t *testing.T) {
	dir := t.TempDir()
	feed := must(gs1.OpenFeed(dir, nil))
	setSteps(t, feed.Stream(1), 0, 3)
	require.NoError(t, feed.Close())
	file := segmentFiles(dir)[0]
	whole := must(os.ReadFile(file))
	for want, text := range map[string][]byte{
		"crc is":                               bytes.Replace(whole, []byte("= n 1"), []byte("= n 7"), 1),
		"line ends converted to CRLF":          bytes.ReplaceAll(whole, []byte("\n"), []byte("\r\n")),
		"is not number 1":                      bytes.Replace(whole, []byte("sid=0 seq=1"), []byte("sid=0 seq=2"), 1),
		"version 3, and only 1 and 2":          encode(t, gs1.Text, gs1.Frame{Payload: []byte("FeedLog{version=3}")}),
		"it is not a feed's log":               encode(t, gs1.Text, gs1.Frame{Payload: []byte("{}")}),
		"00000000000000000000.gs1: unexpected": encode(t, gs1.Text, gs1.Frame{Payload: []byte("FeedLog{snapshot=1 version=1}")}),
	} {
		require.NoError(t, os.WriteFile(file, text, 0o666))
		_, err := gs1.OpenFeed(dir, nil)
		require.ErrorContains(t, err, want)
		require.Equal(t, text, must(os.ReadFile(file)))
	}
}

// The folder in testdata is what this format version wrote, and has to open in every release.
func TestLogOfVersion1Opens(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/log-v1")))
	feed := closing(t, must(gs1.OpenFeed(dir, nil)))
	follower := newSwitchboard(t, feed).follow(&gs1.Options{Cursor: string(must(os.ReadFile("testdata/log-v1.cursor")))})
	require.NoError(t, feed.Stream(3).Row(t.Context(), 0))
	require.Equal(t, "3 1 row", brief(next(t, follower).Frame))
	require.Equal(t, "3 2 row", brief(next(t, follower).Frame))
	for sid, n := range map[uint64]int64{1: 4, 2: 1} {
		state, _ := feed.Stream(sid).State()
		require.Equal(t, n, state.Get("n").Int())
	}
	require.ErrorIs(t, feed.Stream(2).End(t.Context()), gs1.ErrFinal)
}

func TestDraftThatACrashLeftIsRemoved(t *testing.T) {
	dir := t.TempDir()
	draft := filepath.Join(dir, "next.tmpABC")
	require.NoError(t, os.WriteFile(draft, []byte("half a snapshot"), 0o666))
	closing(t, must(gs1.OpenFeed(dir, nil)))
	require.NoFileExists(t, draft)
}

func TestNoDamagedLengthIsTakenForATornTail(t *testing.T) {
	dir := t.TempDir()
	feed := must(gs1.OpenFeed(dir, nil))
	setSteps(t, feed.Stream(1), 0, 3)
	require.NoError(t, feed.Close())
	file := segmentFiles(dir)[0]
	whole := must(os.ReadFile(file))

	for _, digits := range regexp.MustCompile(`len=(\d+)`).FindAllSubmatchIndex(whole, -1) {
		for at := digits[2]; at < digits[3]; at++ {
			for _, digit := range []byte("059") {
				damaged := bytes.Clone(whole)
				if damaged[at] = digit; digit == whole[at] {
					continue
				}
				require.NoError(t, os.WriteFile(file, damaged, 0o666))
				_, err := gs1.OpenFeed(dir, nil)
				require.ErrorContains(t, err, "at byte", "%c at %d", digit, at)
			}
		}
	}
}

func TestRestartsCostNeitherHistoryNorASnapshot(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		var cursors []string
		for range 80 {
			feed := must(gs1.OpenFeed(dir, nil))
			rows(t, feed.Stream(1), 1)
			follower := must(feed.Follow(t.Context(), gs1.CursorLatest))
			synctest.Wait()
			cursors = append(cursors, follower.Cursor())
			require.NoError(t, errors.Join(follower.Close(), feed.Close()))
		}
		require.Len(t, segmentFiles(dir), 1)

		feed := closing(t, must(gs1.OpenFeed(dir, nil)))
		for n, cursor := range cursors {
			require.Len(t, seenBy(t, feed, cursor), 79-n)
		}
	})
}

func TestReopeningChecksFewBases(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		var hashes atomic.Int64
		opts := &gs1.Options{Canonical: func(v glyph.Value) ([]byte, error) {
			hashes.Add(1)
			return v.Canonical()
		}}
		feed := open(opts)
		require.NoError(t, feed.Stream(1).SetAt(t.Context(), strings.Repeat("x", 20_000), "pad"))
		for n := range 300 {
			require.NoError(t, feed.Stream(1).SetAt(t.Context(), n, "n"))
		}
		// A relayed patch that does not fit still leaves the state unknown.
		setSteps(t, feed.Stream(2), 0, 1)
		for seq, payload := range []string{"= n 1", "= n 2"} {
			patch := gs1.Frame{SID: 2, Seq: uint64(seq + 1), Kind: gs1.KindPatch, Payload: []byte("@patch\n" + payload + "\n@end"), HasBase: seq == 0}
			require.NoError(t, feed.Relay(t.Context(), patch))
		}
		require.NoError(t, feed.Close())

		hashes.Store(0)
		feed = open(opts)
		state, _ := feed.Stream(1).State()
		require.EqualValues(t, 299, state.Get("n").Int())
		require.Less(t, hashes.Load(), int64(6))
		_, known := feed.Stream(2).State()
		require.False(t, known)
	})
}

func TestALogHasVersion2OnlyOnceItNeedsIt(t *testing.T) {
	appendTo := func(key string) gs1.Frame {
		return gs1.Frame{SID: 1, Seq: 2, Kind: gs1.KindPatch, Payload: []byte("@patch\n+ " + key + " y\n@end")}
	}
	ctx := t.Context()
	for n, test := range []struct {
		opts    gs1.Options
		use     func(*gs1.Feed) error
		version string
	}{
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Stream(1).End(ctx) }, "1"},
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Stream(1).Send(ctx, appendTo("list")) }, "1"},
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Stream(1).SetAt(ctx, strings.Repeat("x", 201), "pad") }, "1"},
		{gs1.Options{CompactPatches: true}, func(f *gs1.Feed) error { return f.Stream(1).SetAt(ctx, strings.Repeat("x", 201), "pad") }, "2"},
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Stream(1).Send(ctx, appendTo("pad")) }, "2"},
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Relay(ctx, appendTo("pad")) }, "2"},
		{gs1.Options{}, func(f *gs1.Feed) error { return f.Forget(ctx, 1) }, "2"},
		{gs1.Options{KeepEnded: time.Hour}, func(f *gs1.Feed) error { return f.Stream(1).End(ctx) }, "2"},
	} {
		dir := t.TempDir()
		feed := must(gs1.OpenFeed(dir, &test.opts))
		setSteps(t, feed.Stream(1), 0, 2)
		require.NoError(t, test.use(feed))
		require.NoError(t, feed.Close())
		files := segmentFiles(dir)
		require.Contains(t, string(must(os.ReadFile(files[len(files)-1]))), "version="+test.version+"}", n)
	}
}

// The folder in testdata is what this format version wrote, and has to open in every release.
func TestLogOfVersion2Opens(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/log-v2")))
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, must(gs1.OpenFeed(dir, &gs1.Options{KeepEnded: time.Hour})))
		state, _ := feed.Stream(1).State()
		require.Equal(t, `{answer="Hello, world!"}`, state.String())
		fromCursor := seenBy(t, feed, string(must(os.ReadFile("testdata/log-v2.cursor"))))
		require.Equal(t, []string{"NO_STATE 1", "1 2 patch", "1 2 doc"}, fromCursor)
		require.Equal(t, []string{"2 1 doc", "1 2 doc"}, seenBy(t, feed, gs1.CursorLatest))
		time.Sleep(time.Hour) // SID 2 ended as the bubble's time began
		require.Equal(t, []string{"1 2 doc"}, seenBy(t, feed, gs1.CursorLatest))
	})
}
