package lazily

import (
	"cmp"
	"slices"

	"github.com/triwire/triwire/internal/framing"
)

// minWithheldBytes is the smallest value that is withheld from a Snapshot. A share that is
// too large without those has too many nodes, and hiding some would only disguise that.
const minWithheldBytes = 1 << 10

// fittedFrame returns the frame of a Snapshot that is too large for the peer, with as few of the largest
// values made opaque as it takes. So one writer cannot end the replicas of all who read its value.
// With ErrFrameTooLarge, the frame is returned as well.
func (s *sender) fittedFrame(snapshot *encodedMessage) ([]byte, error) {
	frame, err := snapshot.frame()
	if err != nil {
		return nil, err
	}
	excess := len(frame) - framing.PrefixLen - s.link.sendLimit.bytes

	m, _ := snapshot.message().withOwnNodes()
	large := largestFirst(m)
	withheld := 0
	for excess > 0 && withheld < len(large) {
		saved, err := withhold(large[withheld], s.opts.Codec)
		if err != nil {
			return nil, err
		}
		excess -= saved
		withheld++
	}

	frame, err = snapshot.encoder.encode(m)
	if err != nil {
		return nil, err
	}
	if err := s.checkSize(m, frame); err != nil {
		return frame, err
	}

	if withheld > 0 {
		s.opts.Logger.Warn("lazily: values are too large for a peer, which gets them as opaque",
			"node", uint64(large[0].ID), "key", large[0].Key, "values", withheld, "limit", s.link.sendLimit.bytes)
	}
	return frame, nil
}

// largestFirst returns the nodes of a message whose values may be withheld.
func largestFirst(m Message) []*Node {
	var large []*Node
	for n := range m.nodes() {
		if len(n.Value.Payload) >= minWithheldBytes {
			large = append(large, n)
		}
	}
	slices.SortStableFunc(large, func(a, b *Node) int {
		return cmp.Compare(len(b.Value.Payload), len(a.Value.Payload))
	})
	return large
}

// withhold makes a node opaque, and returns how many bytes that saves in a Snapshot.
func withhold(n *Node, codec Codec) (saved int, err error) {
	before, err := encodedSize(*n, codec)
	if err != nil {
		return 0, err
	}
	n.Value = Value{Opaque: true}
	after, err := encodedSize(*n, codec)
	return before - after, err
}

// encodedSize returns the size of a Snapshot that has only one node.
func encodedSize(n Node, codec Codec) (int, error) {
	b, err := codec.Append(nil, Message{Snapshot: &Snapshot{Nodes: []Node{n}}})
	return len(b), err
}
