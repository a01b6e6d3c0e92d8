package gs1_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

func TestClientsSendFramesToTheApplication(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var taken []string
		feed := closing(t, gs1.NewFeed(&gs1.Options{OnFrame: func(_ context.Context, from string, f gs1.Frame) error {
			switch string(f.Payload) {
			case "Late{}":
				return errors.New("the run is over\x1b" + strings.Repeat("\x00", 10_000))
			case "Crash{}":
				panic("a secret")
			}
			taken = append(taken, fmt.Sprintf("%s %d %s", from, f.SID, f.Payload))
			return nil
		}}))
		feed.View("a").Add(1)
		rows(t, feed.Stream(1), 100)
		// Its queue is full, and the answers come all the same.
		follower := newViewBoard(t, feed, "a").follow(&gs1.Options{QueueBytes: 1})
		send := func(sid uint64, name string) error {
			return follower.Send(t.Context(), sid, gs1.CustomEvent{Type: name})
		}

		require.NoError(t, send(1, "Cancel"))
		for want, err := range map[string]error{
			"not among those": send(2, "Cancel"),
			"the run is over": send(1, "Late"),
			"panicked":        send(1, "Crash"),
		} {
			require.ErrorIs(t, err, gs1.ErrRefused)
			require.ErrorContains(t, err, want)
			require.NotRegexp(t, "secret|\x1b", err.Error())
		}
		require.ErrorIs(t, send(gs1.ControlSID, "Cancel"), gs1.ErrInvalid)
		require.Len(t, pending(t, follower), 100)

		// A Session is a client too, and gets acks.
		client, _ := rawClient(t, feed)
		session := closing(t, gs1.NewSession(client, nil))
		require.NoError(t, session.Stream(7).Row(t.Context(), "yes"))
		require.NoError(t, session.WaitAck(t.Context(), 7))
		require.Equal(t, []string{"a 1 Cancel{}", " 7 yes"}, taken)
	})
}

func TestAClientIsToldThatNobodyTakesItsFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		client, _ := rawClient(t, feed)
		sendControl(t, client, "Resume{}")
		expect(t, client, "ui Cursor")
		require.NoError(t, client.Send(t.Context(), gs1.Frame{SID: 1, Seq: 4, Kind: gs1.KindUI, Payload: []byte("Cancel{}")}))
		require.Equal(t, `Error{code=REFUSED msg="the feed takes no frames from its clients" seq=4 sid=1}`, expect(t, client, "err Error"))

		rows(t, feed.Stream(1), 1)
		expect(t, client, "1 0 row")
	})
}

// A feed that predates OnFrame passes over the frame, and answers only pings.
func TestSendFindsOutThatAFeedIgnoresFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := func(context.Context, gs1.Resume) (gs1.Conn, error) {
			client, server := pipe(t, nil)
			closing(t, gs1.NewSession(server, &gs1.Options{ManualAck: true}))
			return client, nil
		}
		follower := closing(t, must(gs1.NewFollower(t.Context(), dial, nil)))
		err := follower.Send(t.Context(), 1, gs1.CustomEvent{Type: "Cancel"})
		require.ErrorIs(t, err, gs1.ErrRefused)
	})
}
