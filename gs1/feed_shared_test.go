package gs1_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// A memoryLog numbers its records from 1. Those that are trimmed are nil.
type memoryLog struct {
	mu      sync.Mutex
	records [][]byte
}

// A lagging view of it gets what is new only now and then.
type lagging struct {
	*memoryLog
	by time.Duration
}

func (l *memoryLog) Append(_ context.Context, after uint64, record []byte) (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if after != uint64(len(l.records)) {
		return 0, nil
	}
	l.records = append(l.records, record)
	return after + 1, nil
}

func (l *memoryLog) End(context.Context) (uint64, error) { return uint64(len(l.all())), nil }

func (l *memoryLog) Trim(_ context.Context, before uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.records[:before-1])
}

func (l *memoryLog) all() [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.records)
}

func (l lagging) Follow(ctx context.Context, each func(uint64, []byte) error) error {
	for next := 0; ; {
		for records := l.all(); next < len(records); next++ {
			if records[next] == nil {
				continue
			}
			if err := each(uint64(next+1), records[next]); err != nil {
				return err
			}
		}
		select {
		case <-time.After(l.by):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func share(t *testing.T, log *memoryLog, opts *gs1.Options) *gs1.Feed {
	return closing(t, must(gs1.ShareFeed(t.Context(), lagging{log, 5 * time.Second}, opts)))
}

func TestClientThatIsAheadOfASharedFeedIsWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := new(memoryLog)
		ahead, behind := share(t, log, nil), share(t, log, nil)
		board := newSwitchboard(t, ahead)
		f := board.follow(nil)
		for n := range 3 {
			require.NoError(t, ahead.Stream(1).Set(t.Context(), step(n)))
			requireState(t, step(n), next(t, f))
		}
		board.switchTo(behind)
		time.Sleep(time.Second)
		require.Zero(t, behind.Stats().Frames)

		// It has to catch up before it can publish, too.
		require.NoError(t, behind.Stream(1).Set(t.Context(), step(3)))
		u := next(t, f)
		requireState(t, step(3), u)
		require.EqualValues(t, []int64{3, 0}, []int64{int64(u.Seq), behind.Stats().Gaps})
	})
}

func TestSharedFeedThatTheTrimmingOvertakesReportsTheGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, opts := new(memoryLog), &gs1.Options{LogBytes: 4000}
		writer, slow := share(t, log, opts), share(t, log, opts)
		f := newSwitchboard(t, slow).follow(nil)
		synctest.Wait()
		for n := range 200 {
			require.NoError(t, writer.Stream(1).Set(t.Context(), step(n)))
			synctest.Wait()
		}
		require.NoError(t, writer.Stream(1).End(t.Context()))
		u, faults := untilFinal(t, f)
		requireState(t, step(199), u)
		require.NotEmpty(t, faults)
		require.Equal(t, writer.Stats().Frames, slow.Stats().Frames)
		require.Less(t, len(slices.DeleteFunc(log.all(), func(r []byte) bool { return r == nil })), 50)
	})
}

// An eager log hands over its first record before it answers an Append.
type eager struct {
	*memoryLog
	followed chan struct{}
}

func (l eager) Append(ctx context.Context, after uint64, record []byte) (uint64, error) {
	<-l.followed
	return l.memoryLog.Append(ctx, after, record)
}

func (l eager) Follow(ctx context.Context, each func(uint64, []byte) error) error {
	err := each(1, l.all()[0])
	if close(l.followed); err == nil {
		<-ctx.Done()
	}
	return err
}

func TestFeedJoinsALogThatItFollowsBeforeItHasTriedToStartIt(t *testing.T) {
	log := new(memoryLog)
	require.NoError(t, must(gs1.ShareFeed(t.Context(), lagging{log, time.Millisecond}, nil)).Close())
	feed := closing(t, must(gs1.ShareFeed(t.Context(), eager{log, make(chan struct{})}, nil)))
	require.NoError(t, feed.Stream(1).Row(t.Context(), 1))
	records := log.all()
	require.Len(t, records, 2)
	require.Equal(t, records[0][2:10], records[1][2:10], "the run")
}

// Every release has to open these records.
func TestSharedLogOfVersion1(t *testing.T) {
	const run = "\x00\x00\x00\x00\x00\x00\x00\x07"
	log := &memoryLog{records: [][]byte{
		[]byte("\x01S" + run + "\x00\x00\x00\x00\x00\x00\x00\x05@frame{v=1 sid=1 seq=4 kind=doc len=5}\n{a=1}\n"),
		[]byte("\x01F" + run + "\x00\x00\x00\x00\x00\x00\x00\x05@frame{v=1 sid=1 seq=5 kind=row len=1}\n2\n"),
	}}
	feed := share(t, log, nil)
	state, _ := feed.Stream(1).State()
	require.Equal(t, "{a=1}", state.String())
	require.NoError(t, feed.Stream(1).Row(t.Context(), 3))
	require.Equal(t, "\x01F"+run+"\x00\x00\x00\x00\x00\x00\x00\x06@frame{v=1 sid=1 seq=6 kind=row len=1}\n3\n", string(log.all()[2]))

	_, err := gs1.ShareFeed(t.Context(), lagging{&memoryLog{records: [][]byte{{3}}}, time.Second}, nil)
	require.ErrorIs(t, err, gs1.ErrVersion)
}

// The second server is a frame behind, and its copy has the state that it is asked to set.
func TestACallAfterAHandOverIsJudgedByTheWholeLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, ctx := new(memoryLog), t.Context()
		a, b := share(t, log, nil), share(t, log, nil)
		for sid, call := range []func(*gs1.Stream) error{
			func(s *gs1.Stream) error { return s.Set(ctx, map[string]any{"a": 1}) },
			func(s *gs1.Stream) error { return s.SetAt(ctx, 1, "a") },
			func(s *gs1.Stream) error { return errors.Join(s.Text(ctx, "a").Close(), s.SetAt(ctx, 1, "a")) },
		} {
			require.NoError(t, b.Stream(uint64(sid)).Set(ctx, map[string]any{"a": 1}))
			require.NoError(t, a.Stream(uint64(sid)).Set(ctx, map[string]any{"a": "waiting"}))
			require.NoError(t, call(b.Stream(uint64(sid))))
			time.Sleep(time.Minute)
			state, _ := a.Stream(uint64(sid)).State()
			require.Equal(t, "{a=1}", state.String())
		}

		require.NoError(t, a.Stream(9).End(ctx))
		require.NoError(t, b.Forget(ctx, 9))
		require.Contains(t, string(log.all()[len(log.all())-1]), "Removed{sid=9}")
	})
}

// Every release has to open these records. Only those that need the version have it.
func TestSharedLogOfVersion2(t *testing.T) {
	const at = "\x00\x00\x00\x00\x00\x00\x00\x07\x00\x00\x00\x00\x00\x00\x00"
	const record = "@frame{v=1 sid=9007199254740991 seq=0 kind=ui len="
	synctest.Test(t, func(t *testing.T) {
		log := &memoryLog{records: [][]byte{
			[]byte("\x02S" + at + "\x05@frame{v=1 sid=2 seq=1 kind=doc len=1 final=true}\n2\n@frame{v=1 sid=1 seq=0 kind=doc len=5}\n{a=x}\n" +
				"@frame{v=1 sid=3 seq=0 kind=doc len=1}\n3\n" + record + "36}\nEnded{sid=2 ts=1999-12-31T23:30:00Z}\n"),
			[]byte("\x02F" + at + "\x05@frame{v=1 sid=1 seq=1 kind=patch len=17}\n@patch\n+ a y\n@end\n"),
			[]byte("\x02F" + at + "\x06" + record + "14}\nRemoved{sid=3}\n"),
		}}
		feed := share(t, log, &gs1.Options{KeepEnded: time.Hour})
		require.Equal(t, []string{"2 1 doc", "1 1 doc"}, seenBy(t, feed, gs1.CursorLatest))
		time.Sleep(30 * time.Minute)
		require.Equal(t, []string{"1 1 doc"}, seenBy(t, feed, gs1.CursorLatest))

		must(io.WriteString(feed.Stream(1).Text(t.Context(), "a"), "z"))
		require.NoError(t, feed.Stream(1).Row(t.Context(), 3))
		state, _ := feed.Stream(1).State()
		require.Equal(t, "{a=xyz}", state.String())
		records := log.all()
		require.Equal(t, "\x02F"+at+"\x08@frame{v=1 sid=1 seq=2 kind=patch len=17}\n@patch\n+ a z\n@end\n", string(records[4]))
		require.EqualValues(t, 1, records[5][0])
	})
}
