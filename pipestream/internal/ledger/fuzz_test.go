package ledger

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A peer says whatever it likes, among a few names, while this end behaves. Each step is four bytes.
// Every entity ends once, and none is left once the ledger is closed.
func FuzzAnyPeer(f *testing.F) {
	f.Add(byte(7), []byte{0, 0, 1, 0, 0, 0, 6, 0, 1, 0, 1, 1, 0, 4, 1, 0, 1, 4, 2, 0, 2, 0, 0, 0, 2, 0, 0, 0, 0, 0, 5, 0})
	f.Add(byte(2), []byte{3, 0, 1, 0, 3, 0, 2, 0, 4, 0, 0, 0, 0, 4, 3, 0, 5, 4, 0, 0, 0, 0, 3, 0, 6, 0, 0, 0, 7, 0, 0, 0, 8, 0, 0, 0})
	f.Fuzz(func(t *testing.T, config byte, steps []byte) {
		limits := wire.Limits{Layer: 2, Depth: int(config >> 1 & 3), Entities: 8, Window: 4, Extension: config&1 != 0}
		now := time.Unix(1, 0)
		l := New(Config{Limits: limits, Answers: true, MaxInFlight: 4, MaxOpen: 16, MaxBacklog: 1 << 20, Timeout: time.Second}, func() time.Time { return now })
		name := func(b byte) wire.Ref {
			return wire.Ref{ID: 1 + uint32(b&3), Scope: uint16(b >> 2 & 3 % byte(1+limits.Depth))}
		}
		var work []*In
		var sent []*Out
		endedIn, endedOut := map[*In]int{}, map[*Out]int{}
		open := func(p Plan) {
			if ok, _ := l.CanOpen(p); ok {
				sent = append(sent, l.Open(p))
			}
		}
		collect := func() {
			for _, e := range l.TakeEvents(nil) {
				switch e.Kind {
				case Started, Gathered:
					work = append(work, e.In)
				case Ended:
					endedIn[e.In]++
				case Resolved:
					endedOut[e.Out]++
				}
				requireForgotten(t, l, e)
			}
		}
		for step := range slices.Chunk(steps[:min(len(steps)&^3, 400)], 4) {
			ref, a, b := name(step[1]), step[2], step[3]
			var ours *Out
			if len(sent) > 0 && sent[int(b)%len(sent)].answers == nil {
				ours = sent[int(b)%len(sent)]
			}
			switch step[0] % 9 {
			case 0:
				l.Receive(wire.Status{Ref: ref, Stat: wire.Stat(a % 13), Cursor: uint32(b % 6)})
			case 1:
				links := wire.Links{IsParent: a&1 != 0, ChildScope: name(b << 2).Scope}
				if a&2 != 0 {
					links.Parent = name(a >> 4)
				} else if a&4 != 0 {
					links.ReplyTo = name(a >> 4)
				}
				h := header(ref, links)
				if a&8 != 0 { // as a plain peer has it
					h = header(ref, wire.Links{})
					h.ParentId = new(links.Parent.ID)
				}
				if in, fault := l.Header(h, nil); fault == nil {
					in.Gathers = b&8 != 0
				}
			case 2:
				if len(work) == 0 {
					break
				}
				i := int(b) % len(work)
				in := work[i]
				if work = slices.Delete(work, i, i+1); a&1 != 0 {
					l.Fail(in, wire.Errorf(wire.HandlerFailed, "simulated"))
					break
				}
				if a&2 != 0 && !in.IsParent() && in.ReplyTo == nil {
					open(Plan{Answers: in})
				}
				l.Done(in)
			case 3:
				if a&2 == 0 || ours != nil && ours.children == nil {
					ours = nil
				}
				open(Plan{Parent: ours, IsParent: a&1 != 0})
			case 4:
				if ours != nil && a&1 != 0 {
					l.Withdraw(ours, wire.Errorf(wire.Canceled, "simulated"))
				} else if ours != nil && ours.children != nil {
					l.Seal(ours)
				}
			case 5:
				l.Receive(wire.Digest{Scope: max(1, ref.Scope), Processed: uint64(a % 3)})
			case 6:
				l.Receive(wire.Barrier{Released: a&1 != 0, ID: ref.Scope, Parent: ref.ID})
			case 7:
				l.Receive(wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{CheckpointEntityId: &ref.ID, ScopeId: new(uint32(ref.Scope)), Flags: new(uint32(a & 1))}})
			case 8:
				now = now.Add(time.Duration(a) * time.Second / 100)
				l.Expire()
			}
			collect()
		}
		l.Close(wire.Errorf(wire.NoError, "the end"))
		collect()
		require.Zero(t, l.Sent.Open()+l.Received.Open())
		require.Len(t, endedIn, int(l.Received.Opened))
		for _, n := range endedIn {
			require.Equal(t, 1, n)
		}
		for _, o := range sent {
			require.Equal(t, 1, endedOut[o])
		}
	})
}
