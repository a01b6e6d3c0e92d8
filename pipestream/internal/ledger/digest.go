package ledger

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A summary is a tally that will be digested. It hashes its first run as the run
// grows, so that the end of a large tree does not hold up the connection.
type summary struct {
	statuses tally

	// head has hashed the statuses of consecutive IDs, from headFirst on.
	// It is of no use once a lower ID has turned up.
	head      merkle
	headFirst uint32
}

// headStep is how far the first run gets ahead of its hashing. By then a lower
// ID is unlikely to turn up.
const headStep = 64

// add records the final status of an ID.
func (s *summary) add(id uint32, stat wire.Stat) {
	s.statuses.add(id, stat)

	r := s.statuses.runs[0]
	if s.head.leaves == 0 {
		s.headFirst = r.first
	}
	if r.first == s.headFirst && r.len() >= s.head.leaves+headStep {
		s.head.addRun(r, s.head.leaves)
	}
}

// size returns the bytes that the statuses take.
func (s *summary) size() int64 {
	return int64(len(s.statuses.runs)) * runSize
}

// digest sums up the statuses as section 9.4 of the draft says.
func (s *summary) digest(scope uint16) wire.Digest {
	d := wire.Digest{Scope: scope}
	var tree merkle
	for i, r := range s.statuses.runs {
		d.Processed += r.len()
		switch r.stat {
		case wire.Complete:
			d.Succeeded += r.len()
		case wire.Failed, wire.Abandoned:
			d.Failed += r.len()
		case wire.Deferred:
			d.Deferred += r.len()
		}

		var hashed uint64
		if i == 0 && r.first == s.headFirst {
			tree = merkle{peaks: slices.Clone(s.head.peaks), leaves: s.head.leaves}
			hashed = s.head.leaves
		}
		tree.addRun(r, hashed)
	}
	d.Root = tree.root()
	return d
}

// A merkle computes a root from leaves in order, keeping only the roots of its
// full subtrees. Joining those from the right gives the same tree as promoting
// each level's odd node.
type merkle struct {
	peaks  [][sha256.Size]byte
	leaves uint64
}

// addRun adds a leaf for each ID of r but the first skip.
func (m *merkle) addRun(r run, skip uint64) {
	for i := skip; i < r.len(); i++ {
		m.add(r.first+uint32(i), r.stat)
	}
}

// add adds a leaf, which is the hash of an ID and its status.
func (m *merkle) add(id uint32, stat wire.Stat) {
	const idLen = 4
	var leaf [idLen + 1]byte
	binary.BigEndian.PutUint32(leaf[:], id)
	leaf[idLen] = byte(stat)
	m.peaks = append(m.peaks, sha256.Sum256(leaf[:]))
	m.leaves++

	// Each trailing zero bit of the count stands for two subtrees of equal size.
	for n := m.leaves; n%2 == 0; n /= 2 {
		m.join()
	}
}

// join replaces the last two peaks with their parent.
func (m *merkle) join() {
	n := len(m.peaks)
	var pair [2 * sha256.Size]byte
	copy(pair[:], m.peaks[n-2][:])
	copy(pair[sha256.Size:], m.peaks[n-1][:])
	m.peaks = append(m.peaks[:n-2], sha256.Sum256(pair[:]))
}

// root returns the root of the tree. No leaf may be added afterwards.
func (m *merkle) root() [sha256.Size]byte {
	if len(m.peaks) == 0 {
		return sha256.Sum256(nil)
	}
	for len(m.peaks) > 1 {
		m.join()
	}
	return m.peaks[0]
}
