package gs1_test

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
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
		"version 2, and only 1 is supported":   encode(t, gs1.Text, gs1.Frame{Payload: []byte("FeedLog{version=2}")}),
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
