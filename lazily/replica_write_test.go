package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestAWriteThatWaitsAcrossARestartFollowsItsKey(t *testing.T) {
	writes := map[string]func(context.Context, *lazily.Replica, lazily.NodeID) error{
		"Set": func(ctx context.Context, r *lazily.Replica, id lazily.NodeID) error {
			return lazily.Set(ctx, r, id, "new")
		},
		"Edit": func(ctx context.Context, r *lazily.Replica, id lazily.NodeID) error {
			return r.Edit(ctx, lazily.Edit{ID: id, Value: text("new")})
		},
	}
	for name, write := range writes {
		for _, lenient := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " lenient=", lenient), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					line := &cable{to: inMemory(newServer(t, newKeyedState("x", "y", "z"), lazily.Options{}))}
					r := connect(t, line.dial, lazily.Options{Lenient: lenient})
					synctest.Wait()
					line.move(func(context.Context) (io.ReadWriteCloser, error) { return nil, errors.New("down") })
					synctest.Wait()

					gone, moved := make(chan error), make(chan error)
					go func() { gone <- write(t.Context(), r, 1) }()
					go func() { moved <- write(t.Context(), r, 2) }()
					synctest.Wait()

					// The new producer is slow with its Snapshot.
					state := newKeyedState("y", "z")
					line.move(inMemory(newServer(t, state, lazily.Options{
						Authorize: func(ctx context.Context, p *lazily.Peer) (lazily.Grants, error) {
							time.Sleep(10 * time.Second)
							return everything(ctx, p)
						},
					})))
					require.ErrorIs(t, <-gone, lazily.ErrNotFound)
					require.NoError(t, <-moved)
					synctest.Wait()
					require.Equal(t, []string{"new", "z"}, stateValues(state))
				})
			})
		}
	}
}

func TestWritesAreNumberedAsASyncDriverExpects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, p, conns := host(t, lazily.Options{})
		write := func(base int, value byte) {
			go r.Write(t.Context(), lazily.Node{ID: 1, Value: lazily.Payload([]byte{value})}) //nolint:errcheck // it is heard
			p.expect(setTo(base, value))
		}

		// The driver has taken the writes of an earlier process, and ignores this one.
		write(0, 'a')
		p.say(`{"OutboxAck":{"through_epoch":5}}`)
		p.expect(setTo(5, 'a'))
		p.say(`{"OutboxAck":{"through_epoch":6}}`, `{"OutboxAck":{"through_epoch":0}}`)

		// This one is lost with its connection, which leaves a gap before the next two.
		write(6, 'b')
		p.Close()
		p = <-conns
		p.say(snapshotOfA)
		write(7, 'c')
		write(8, 'd')
		p.say(`{"ResyncRequest":{"from_epoch":6}}`)
		p.expect(setTo(6, 'c'))
		p.expect(setTo(7, 'd'))
		p.say(`{"ResyncRequest":{"from_epoch":6}}`)

		// A write that is not sent takes no number.
		require.ErrorIs(t, r.Write(t.Context(), lazily.Node{Value: lazily.Value{Opaque: true}}), lazily.ErrInvalid)
		write(8, 'e')
	})
}

// heardWithin returns what a peer is sent in the next while.
func heardWithin(p plain, while time.Duration) string {
	_ = p.SetReadDeadline(time.Now().Add(while))
	heard, _ := io.ReadAll(p)
	_ = p.SetReadDeadline(time.Time{})
	return string(heard)
}

func TestOnlyAProducerThatIsIdleIsAskedForItsSnapshot(t *testing.T) {
	request := string(framed(`{"ResyncRequest":{"from_epoch":0}}`))
	for _, c := range []struct {
		opts        lazily.Options
		says, hears string
	}{
		{hears: request},
		{opts: lazily.Options{Lenient: true}, hears: request},
		{says: string(framed(`{"OutboxAck":{"through_epoch":0}}`)), hears: request},
		{says: string(framed(snapshotOfA))},
		{says: string(framed(snapshotOfA))[:20]},
		{opts: lazily.Options{ReconnectOnGap: true}},
		{opts: lazily.Options{Codec: lazily.Binary}},
	} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer far.Close()
			c.opts.NoHandshake = true
			go lazily.Attach(t.Context(), near, &c.opts) //nolint:errcheck // it ends with the pipe

			if c.says != "" {
				must(far.Write([]byte(c.says)))
			}
			require.Equal(t, c.hears, heardWithin(plain{t, far}, 10*time.Second))
		})
	}
}

func TestAWriteIsAcknowledgedUnlessPeersCannotDecodeThat(t *testing.T) {
	for _, c := range []struct {
		opts lazily.Options
		acks bool
	}{
		{acks: true},
		{opts: lazily.Options{Codec: lazily.Postcard}, acks: true},
		{opts: lazily.Options{Codec: lazily.Binary}},
		{opts: lazily.Options{ReconnectOnGap: true}},
	} {
		synctest.Test(t, func(t *testing.T) {
			c.opts.NoHandshake = true
			p, _ := visit(t, newServer(t, newState("a"), c.opts))
			p.hear()
			encode := func(m lazily.Message) string { return string(must(c.opts.Codec.Append(nil, m))) }
			setB := []lazily.Op{lazily.CellSet(1, text("b"))}

			p.say(encode(lazily.Message{Delta: &lazily.Delta{BaseEpoch: 3, Epoch: 4, Ops: setB}}))
			want := framed(encode(lazily.Message{Delta: &lazily.Delta{BaseEpoch: 7, Epoch: 8, Ops: setB}}))
			if c.acks {
				want = append(want, framed(encode(lazily.Message{OutboxAck: &lazily.OutboxAck{ThroughEpoch: 4}}))...)
			}
			require.Equal(t, string(want), heardWithin(p, time.Second))
		})
	}
}

func TestAReplicaEndsWhenItsDialerIsDenied(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		line := &cable{to: inMemory(newServer(t, newState("a"), lazily.Options{}))}
		r := connect(t, line.dial, lazily.Options{})
		line.move(func(context.Context) (io.ReadWriteCloser, error) {
			return nil, fmt.Errorf("the token has expired: %w", lazily.ErrDenied)
		})
		require.ErrorIs(t, end(t, r), lazily.ErrDenied)
	})
}

func TestASlowDeltaAheadOfASnapshotIsNoSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, p, _ := host(t, lazily.Options{})
		p.say(setTo(9, 'x'))
		p.expect(`{"ResyncRequest":{"from_epoch":7}}`)
		for _, b := range framed(setTo(10, 'y')) {
			must(p.Write([]byte{b}))
			time.Sleep(time.Second)
		}
		p.say(snapshotOfA, setTo(7, 'z'))
		awaitValues(t, r, "z")
		require.EqualValues(t, 1, r.Stats().Connects)
	})
}
