package ledger

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// plainRoot builds the tree level by level, as the draft tells it.
func plainRoot(statuses map[uint32]wire.Stat) [sha256.Size]byte {
	var level [][sha256.Size]byte
	for _, id := range slices.Sorted(maps.Keys(statuses)) {
		level = append(level, sha256.Sum256(append(binary.BigEndian.AppendUint32(nil, id), byte(statuses[id]))))
	}
	for len(level) > 1 {
		var above [][sha256.Size]byte
		for pair := range slices.Chunk(level, 2) {
			if above = append(above, pair[0]); len(pair) == 2 {
				above[len(above)-1] = sha256.Sum256(append(pair[0][:], pair[1][:]...))
			}
		}
		level = above
	}
	return level[0]
}

func TestADigestDoesNotDependOnTheOrderOfStatuses(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 9))
		ids := []uint32{[]uint32{1, 77, wire.MaxID - 200}[seed%3]}
		for range rng.IntN(8 * headStep) {
			ids = append(ids, nextID(ids[len(ids)-1]))
		}
		for range rng.IntN(4) { // the first may come last
			i, j := rng.IntN(len(ids))>>rng.IntN(12), rng.IntN(len(ids))
			ids[i], ids[j] = ids[j], ids[i]
		}
		var s summary
		statuses := map[uint32]wire.Stat{}
		for i, id := range ids {
			if statuses[id] = wire.Complete; rng.IntN(300) == 0 {
				statuses[id] = wire.Failed
			}
			if s.add(id, statuses[id]); i%150 == 0 || i == len(ids)-1 {
				require.Equal(t, plainRoot(statuses), s.digest(1).Root, "seed %d", seed)
			}
		}
	}
}
