package graph

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
)

type fixtureOp struct {
	Type, ID             string
	Value, Offset, Count int
	Reads                []string
	Writes               []fixtureOp
}

type fixtureGraph struct {
	*Graph
	sources         map[string]source
	nodes           map[string]*node
	computes, fails map[string]int
	observed        []string
}

var errFixture = errors.New("compute_failed")

func TestConformanceUpstreamGraph(t *testing.T) {
	vectors.Upstream(t, "lazily/upstream/reactive-graph/*.json", func(t *testing.T, fixture struct {
		Steps []struct {
			Op     fixtureOp
			Expect map[string]json.RawMessage
		}
	},
	) {
		g := &fixtureGraph{New(nil), map[string]source{}, map[string]*node{}, map[string]int{}, map[string]int{}, nil}
		for i, step := range fixture.Steps {
			g.observed = []string{}
			value, err := g.do(t, step.Op)
			// What only looks comes before what reads.
			for _, name := range []string{"computes_of", "observed_by", "dependents_of", "dependencies_of", "error", "value", "read", "readable"} {
				if want, ok := step.Expect[name]; ok {
					require.JSONEq(t, string(want), string(must(json.Marshal(g.fact(name, want, step.Op, value, err)))), "step %d: %s", i, name)
				}
				delete(step.Expect, name)
			}
			delete(step.Expect, "note")
			require.Empty(t, step.Expect)
		}
	})
}

func (g *fixtureGraph) do(t *testing.T, op fixtureOp) (int, error) {
	var reads []source
	for _, id := range op.Reads {
		reads = append(reads, g.sources[id])
	}
	compute := func(t *Tracker) (int, error) {
		g.computes[op.ID]++
		if g.fails[op.ID] > 0 {
			g.fails[op.ID]--
			return 0, errFixture
		}
		return sum(op.Offset, reads...)(t)
	}
	switch op.Type {
	case "cell":
		cell := NewCell(g, op.Value, nil)
		g.sources[op.ID], g.nodes[op.ID] = cell, &cell.node
	case "computed", "signal":
		slot := newSlot(g, map[string]kind{"computed": kindSlot, "signal": kindSignal}[op.Type], compute, nil)
		g.sources[op.ID], g.nodes[op.ID] = slot, &slot.node
	case "effect":
		g.nodes[op.ID] = &NewEffect(g, func(t *Tracker) error {
			g.observed = append(g.observed, op.ID)
			_, err := compute(t)
			return err
		}).node
	case "set_cell", "batch":
		g.Batch(func(b *Batch) {
			for _, write := range append(op.Writes, op) {
				if write.Type != "batch" {
					g.sources[write.ID].(*Cell[int]).Set(b, write.Value)
				}
			}
		})
	case "read":
		return g.sources[op.ID].Get(g)
	case "fail_next":
		g.fails[op.ID] = op.Count
	case "dispose":
		g.nodes[op.ID].Dispose(g)
	case "dispose_signal":
		g.sources[op.ID].(*Slot[int]).MakeLazy(g)
	default:
		t.Fatalf("unknown op %q", op.Type)
	}
	return 0, nil
}

func (g *fixtureGraph) fact(name string, want []byte, op fixtureOp, value int, err error) any {
	switch {
	case name == "observed_by":
		return g.observed
	case name == "value" && op.Type == "read":
		return must(value, err)
	case name == "value":
		return must(g.sources[op.ID].Get(g))
	case name == "error" && errors.Is(err, ErrDisposed):
		return "read_after_dispose"
	case name == "error" && errors.Is(err, errFixture):
		return errFixture.Error()
	case name == "error":
		return err
	}
	var each map[string]any
	must(0, json.Unmarshal(want, &each))
	for id := range each {
		switch name {
		case "computes_of":
			each[id] = g.computes[id]
		case "dependents_of":
			each[id] = len(g.nodes[id].dependents)
		case "dependencies_of":
			each[id] = len(g.nodes[id].deps)
		case "read":
			each[id] = must(g.sources[id].Get(g))
		case "readable":
			_, err := g.sources[id].Get(g)
			each[id] = err == nil
		}
	}
	return each
}
