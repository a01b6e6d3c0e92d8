package ledger

import (
	"encoding/binary"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func TestConformanceIDs(t *testing.T) {
	vectors.Run(t, "pipestream/ids.jsonl", func(t *testing.T, v struct {
		Op                 string
		A, B, Cursor, Last uint32
		Window             uint32 `json:"max_window"`
		Resolved           []uint32
		Want               any
	}) {
		var got any
		switch v.Op {
		case "is_before":
			got = isBefore(v.A, v.B)
		case "next":
			got = float64(nextID(v.Last))
		case "can_assign":
			got = fits(v.Cursor, nextID(v.Last), v.Window)
		case "advance":
			s := outScope{next: nextID(v.Last)}
			for id := v.Cursor; id != s.next; id = nextID(id) {
				s.open.add(id, new(Out))
			}
			for _, id := range v.Resolved {
				s.open.remove(id)
			}
			got = float64(s.cursor())
		}
		require.Equal(t, v.Want, got)
	})
}

func TestConformanceMerkle(t *testing.T) {
	vectors.Run(t, "pipestream/merkle.jsonl", func(t *testing.T, v struct {
		Entities    [][2]uint32
		Scope       uint16 `json:"scope_id"`
		Processed   uint64 `json:",string"`
		Succeeded   uint64 `json:",string"`
		Failed      uint64 `json:",string"`
		Deferred    uint64 `json:",string"`
		Root, Frame vectors.Hex
	}) {
		var finals summary
		for _, e := range v.Entities {
			finals.add(e[0], wire.Stat(e[1]))
		}
		got := finals.digest(v.Scope)
		require.Equal(t, wire.Digest{
			Scope: v.Scope, Processed: v.Processed, Succeeded: v.Succeeded, Failed: v.Failed, Deferred: v.Deferred, Root: [32]byte(v.Root),
		}, got)
		require.Equal(t, []byte(v.Frame), got.Append(nil))
	})
}

func TestConformancePolicy(t *testing.T) {
	vectors.Run(t, "pipestream/policy.jsonl", func(t *testing.T, v struct {
		Mode               pb.CompletionMode
		Children, Complete uint64
		Ratio              vectors.Hex `json:"min_success_ratio"`
		Want               string
	}) {
		policy := &pb.CompletionPolicy{Mode: &v.Mode}
		if v.Ratio != nil {
			policy.MinSuccessRatio = new(math.Float32frombits(binary.BigEndian.Uint32(v.Ratio)))
		}
		require.Equal(t, "RESOLUTION_STATE_"+v.Want, resolution(policy, v.Children, v.Complete).String())
	})
}
