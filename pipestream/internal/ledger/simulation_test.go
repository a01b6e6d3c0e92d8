package ledger

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func header(ref wire.Ref, links wire.Links) wire.Header {
	encoded := (&wire.Basics{Ref: ref, Links: links}).Append(nil, nil)
	h, _ := wire.ReadHeader(framing.NewReader(bytes.NewReader(encoded), 512), 512, wire.Limits{Layer: 2, Depth: 7})
	return h
}

// output decodes what l has to send.
func output(t *testing.T, l *Ledger) (frames []wire.Frame) {
	if !l.HasOutput() {
		return nil
	}
	r := wire.NewControlReader(bytes.NewReader(l.TakeOutput(nil)), l.cfg.Limits)
	for {
		f, err := r.Next()
		if err == io.EOF {
			return frames
		}
		require.NoError(t, err)
		frames = append(frames, f)
	}
}

// An end is one side of a simulated connection. Its control frames arrive in
// order; its streams arrive in any order, or not at all once they are reset.
type end struct {
	*Ledger
	t    *testing.T
	rng  *rand.Rand
	peer *end
	now  time.Time

	faults  bool
	silent  bool // its handlers give no results
	frames  []wire.Frame
	streams []*Out
	work    []*In
	trees   []*Out // not sealed
	syncs   []*Sync

	sent     []*Out
	resolved map[*Out]int
	ended    map[wire.Ref][]wire.Stat
	implied  map[wire.Ref]int64 // has the indexes that no header would carry
}

func take[T any](rng *rand.Rand, list *[]T) T {
	i := rng.IntN(len(*list))
	item := (*list)[i]
	*list = slices.Delete(*list, i, i+1)
	return item
}

func (e *end) collect() {
	require.Nil(e.t, e.Err())
	e.frames = append(e.frames, output(e.t, e.Ledger)...)
	for _, event := range e.TakeEvents(nil) {
		switch event.Kind {
		case Started, Gathered:
			e.work = append(e.work, event.In)
			if index, ok := e.peer.implied[event.In.Ref]; ok {
				require.Equal(e.t, index, event.In.Index)
			}
		case Ended:
			e.ended[event.In.Ref] = append(e.ended[event.In.Ref], event.In.Status)
		case Resolved:
			e.resolved[event.Out]++
		}
		requireForgotten(e.t, e.Ledger, event)
	}
}

func (e *end) open(p Plan) *Out {
	if ok, _ := e.CanOpen(p); !ok {
		return nil
	}
	o := e.Open(p)
	e.sent, e.streams = append(e.sent, o), append(e.streams, o)
	if p.Parent != nil {
		if index := int64(p.Parent.children.total) - 1; o.ImpliesIndex(index) {
			e.implied[o.Ref] = index
		}
	}
	return o
}

func (e *end) unlucky() bool { return e.faults && e.rng.IntN(12) == 0 }

// act does something that an application might.
func (e *end) act() {
	var parent *Out
	if len(e.trees) > 0 && e.rng.IntN(4) > 0 {
		parent = e.trees[e.rng.IntN(len(e.trees))]
	}
	switch n := e.rng.IntN(20); {
	case n < 10:
		e.open(Plan{Parent: parent})
	case n < 14:
		policy := &pb.CompletionPolicy{Mode: new(pb.CompletionMode(e.rng.IntN(5))), MinSuccessRatio: new(e.rng.Float32())}
		if o := e.open(Plan{Parent: parent, IsParent: true, Policy: policy}); o != nil {
			e.trees = append(e.trees, o)
		}
	case n < 17 && len(e.trees) > 0:
		e.Seal(take(e.rng, &e.trees))
	case n == 17 && e.faults && len(e.sent) > 0:
		if o := e.sent[e.rng.IntN(len(e.sent))]; o.answers == nil {
			e.Withdraw(o, wire.Errorf(wire.Canceled, "simulated"))
		}
	case n == 18 && parent != nil:
		e.syncs = append(e.syncs, e.Barrier(parent))
	case n == 19 && e.rng.IntN(3) == 0:
		e.syncs = append(e.syncs, e.Checkpoint(parent, time.Minute))
	}
}

// step does one thing that the network or a handler might, if there is any.
func (e *end) step(what int) bool {
	switch {
	case what == 0 && len(e.frames) > 0:
		e.peer.Receive(e.frames[0])
		e.frames = e.frames[1:]
	case what == 1 && len(e.streams) > 0:
		o := take(e.rng, &e.streams)
		var fault *wire.Error
		if e.unlucky() {
			fault = wire.Errorf(wire.EntityTooLarge, "simulated")
		}
		if !o.withdrawn || e.rng.IntN(2) == 0 {
			h := header(o.Ref, o.Links)
			h.CompletionPolicy = o.policy
			if in, stop := e.peer.Header(h, fault); stop == nil {
				in.Gathers = e.rng.IntN(3) == 0
			} else if e.rng.IntN(2) == 0 {
				e.Stopped(o, stop.Code)
			}
		}
	case what == 2 && len(e.work) > 0:
		in := take(e.rng, &e.work)
		switch {
		case e.unlucky():
			stats := []wire.Stat{0, wire.SkippedStat, wire.Abandoned, wire.Deferred}
			e.Fail(in, &wire.Error{Code: wire.HandlerFailed, Stat: stats[e.rng.IntN(len(stats))]})
		case !in.IsParent() && in.ReplyTo == nil && in.Attempt < 2 && e.rng.IntN(6) == 0:
			// An attempt that had begun a result in parts is given up.
			if tree := e.open(Plan{Answers: in, Attempt: in.Attempt, IsParent: true}); tree != nil {
				e.open(Plan{Answers: in, Attempt: in.Attempt, Parent: tree})
			}
			e.Pause(in, wire.Status{Stat: wire.Retrying}, nil)
			e.Proceed(in)
			e.work = append(e.work, in)
		case in.IsParent() || in.ReplyTo != nil || !in.isOpen() || e.silent || e.open(Plan{Answers: in, Attempt: in.Attempt}) != nil:
			e.Done(in)
		default:
			e.work = append(e.work, in) // until there is room for its result
			return false
		}
	default:
		return false
	}
	e.collect()
	e.peer.collect()
	return true
}

func TestTwoLedgersInRandomOrder(t *testing.T) {
	for seed := range uint64(3000) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { simulate(t, rand.New(rand.NewPCG(seed, 4)), false) })
	}
}

// Without results, most records become reusable.
func TestTwoLedgersWithoutResults(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { simulate(t, rand.New(rand.NewPCG(seed, 5)), true) })
	}
}

func simulate(t *testing.T, rng *rand.Rand, silent bool) {
	limits := wire.Limits{Layer: 2, Depth: rng.IntN(4), Entities: wire.MaxEntities, Window: 1 + uint32(rng.IntN(12)), Extension: true}
	faults, bothSend := rng.IntN(3) > 0, rng.IntN(3) == 0
	var ends [2]*end
	for i := range ends {
		cfg := Config{Limits: limits, Server: i == 1, Answers: bothSend, MaxInFlight: 6, MaxOpen: 1000, MaxBacklog: 1 << 20, Timeout: time.Minute}
		if i == 0 && rng.IntN(2) == 0 {
			cfg.FirstID = wire.MaxID - uint32(rng.IntN(5))
		}
		ends[i] = &end{now: time.Unix(1, 0), t: t, rng: rng, faults: faults, silent: silent, resolved: map[*Out]int{}, ended: map[wire.Ref][]wire.Stat{}}
		ends[i].implied = map[wire.Ref]int64{}
		ends[i].Ledger = New(cfg, func() time.Time { return ends[i].now })
	}
	ends[0].peer, ends[1].peer = ends[1], ends[0]

	// Uneven odds let one channel fall far behind the others.
	var odds []int
	for what := range 8 {
		odds = append(odds, slices.Repeat([]int{what}, 1+rng.IntN(6))...)
	}
	for range 400 {
		n := odds[rng.IntN(len(odds))]
		if e := ends[n%2]; n < 6 {
			e.step(n / 2)
		} else if n == 6 || bothSend {
			e.act()
			e.collect()
		}
	}
	for _, e := range ends {
		for _, tree := range e.trees {
			e.Seal(tree)
		}
		e.Drain()
		e.collect()
	}
	for idle := 0; idle < 200; idle++ {
		if ends[rng.IntN(2)].step(rng.IntN(3)) {
			idle = 0
		}
		// With work both ways, tiny windows can leave neither end room to answer.
		// A handler then gives up.
		if e := ends[idle%2]; idle > 190 && bothSend && len(e.work) > 0 {
			e.Fail(take(rng, &e.work), wire.Errorf(wire.WindowExceeded, "simulated"))
			e.collect()
			idle, faults = 0, true
		}
	}
	for _, e := range ends {
		e.checkAllIsOver(faults)
	}
}

func (e *end) checkAllIsOver(faults bool) {
	t := e.t
	require.True(t, e.Drained(), "stuck with %v and %v", e.openOuts(), e.openIns())
	for _, o := range e.sent {
		require.Equal(t, 1, e.resolved[o])
		require.Equal(t, []wire.Stat{o.Status}, e.peer.ended[o.Ref], "entity %v", o.Ref)
		if !faults && (o.answers == nil || o.attempt == o.answers.Attempt) {
			require.Nil(t, o.Err)
		}
		if o.Err == nil && o.children == nil && o.answers == nil && !e.peer.silent {
			require.Len(t, o.Results, 1)
		}
		if o.Err == nil && o.children != nil {
			require.Nil(t, o.children.verdict(o.policy))
			require.Equal(t, e.cfg.Depth > 0, o.Digest != nil)
		}
	}
	for _, s := range e.syncs {
		require.True(t, s.Done)
		require.Nil(t, s.Err)
	}
	require.Zero(t, e.unparentedCount, "without waiting for any timeout")
	e.now = time.Unix(1000, 0)
	e.Expire()
	require.Nil(t, e.Err())
	require.Zero(t, e.inFlight+e.openResults+e.unparentedCount+e.peerCheckpoints+e.echoBytes)
	require.Zero(t, len(e.awaitedHeaders)+len(e.waiting)+len(e.orphans)+len(e.plainParents))
	require.Zero(t, e.timers.len()+e.strays.len()+e.lateParents.len()+len(e.Ledger.syncs)+e.ownCheckpoints)
	require.Zero(t, e.manifestBytes)
	require.Len(t, e.freeScopes, len(e.outScopes.all())-1)
}
