package gs1_test

import (
	"context"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func TestAMalformedDocLeavesTheLastGoodState(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		feed := open(nil)
		setSteps(t, feed.Stream(1), 0, 1)
		require.NoError(t, feed.Stream(1).Send(t.Context(), gs1.Frame{Kind: gs1.KindDoc, Payload: []byte("{a=")}))
		_, kept := feed.Stream(1).State()
		require.True(t, kept)

		require.NoError(t, feed.Close())
		feed = open(nil)
		require.NoError(t, feed.Stream(1).End(t.Context()))
		u, _ := untilFinal(t, closing(t, must(feed.Follow(t.Context(), ""))))
		requireState(t, step(0), u)
	})
}

func TestWhatMakesUpForAChangeThatFailed(t *testing.T) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	live := context.Background()
	patch := gs1.Frame{Kind: gs1.KindPatch, Payload: []byte("@patch\n= n 5\n@end")}

	for name, test := range map[string]struct {
		calls      func(*gs1.Stream)
		incomplete bool
	}{
		"a patch": {func(s *gs1.Stream) { _ = s.Send(ended, patch) }, true},
		"the whole, and then a part": {func(s *gs1.Stream) {
			_ = s.Set(ended, step(1))
			must(0, s.SetAt(live, 1, "other"))
		}, true},
		"a part, and then the whole": {func(s *gs1.Stream) {
			_ = s.SetAt(ended, 1, "n")
			must(0, s.Set(live, step(1)))
		}, false},
		"text, and then its close": {func(s *gs1.Stream) {
			text := s.Text(ended, "text")
			_, _ = io.WriteString(text, "lost")
			must(0, text.Close())
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				feed := closing(t, gs1.NewFeed(nil))
				setSteps(t, feed.Stream(1), 0, 1)
				test.calls(feed.Stream(1))
				require.NoError(t, feed.Stream(1).End(t.Context()))

				isErr := func(frame string) bool { return strings.HasSuffix(frame, " err") }
				require.Equal(t, test.incomplete, slices.ContainsFunc(seenBy(t, feed, ""), isErr))
			})
		})
	}
}
