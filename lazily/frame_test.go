package lazily

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSnapshotIsEncodedWithoutGrowingItsFrame(t *testing.T) {
	s := new(Snapshot)
	for id := range NodeID(20_000) {
		s.Nodes = append(s.Nodes, Node{ID: id, TypeTag: "string", Key: "orders/open", Value: Payload(bytes.Repeat([]byte("x"), 50))})
		s.Edges = append(s.Edges, Edge{Dependent: id, Dependency: id})
		s.Roots = append(s.Roots, id)
	}
	for _, c := range []Codec{JSON, Postcard} {
		frame, err := encodeFrame(c, Message{Snapshot: s})
		require.NoError(t, err)
		require.Equal(t, smallFrameBytes+estimateSize(c, s), cap(frame))
		require.Less(t, cap(frame), len(frame)*5/4)
	}
}
