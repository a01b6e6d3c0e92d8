package sink

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// entryIDLen is how many bytes of a SHA-256 an entry's _id shows.
const entryIDLen = 20

// entryIDs gives the entries of one document IDs that are the same each time that it is sent.
type entryIDs struct {
	byPlace    bool
	lacksParts bool

	positions map[string]int64 // the entries so far, by the name of their part
	nextIndex map[string]int64 // the index after that of the last part, by the place of its tree
}

func newEntryIDs(g *stage.Group, byPlace bool) *entryIDs {
	return &entryIDs{
		byPlace:    byPlace,
		lacksParts: g.Missing > 0,
		positions:  map[string]int64{},
		nextIndex:  map[string]int64{},
	}
}

// next returns the IDs for the n entries of a part. The parts have to come in order.
func (e *entryIDs) next(part *pipestream.Entity, n int) []string {
	name := nameOrChecksum(part)
	// The entries before this part's are at another processor, and cannot be counted.
	followsUnseen := part.Place.Apart && part.Place.SameName && part.Parent == nil && nameOf(part) != ""

	var first int64
	var prefix string
	if e.byPlace || followsUnseen {
		prefix = part.Place.String() + "#"
	} else {
		first = e.positions[name] + e.lostBefore(part)
		e.positions[name] = first + int64(n)
	}

	ids := make([]string, n)
	for i := range ids {
		position := prefix + strconv.FormatInt(first+int64(i), 10)
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %s", ownerOf(part), name, pathOf(part), position))
		ids[i] = hex.EncodeToString(sum[:entryIDLen])
	}
	return ids
}

// lostBefore returns how many parts with the same name as part have failed just before it.
func (e *entryIDs) lostBefore(part *pipestream.Entity) int64 {
	index := part.Place.Index
	if !e.lacksParts || len(index) == 0 {
		return 0
	}
	last := len(index) - 1
	tree := pipestream.Place{Index: index[:last]}.String()
	gap := max(index[last]-e.nextIndex[tree], 0)
	e.nextIndex[tree] = index[last] + 1

	// The files of a folder or an archive each have a name, and so a count, of their own.
	name := nameOf(part)
	hasItsTreesName := part.Parent != nil && nameOf(part.Parent) == name
	if name == "" || (!part.Place.Piece && !hasItsTreesName) {
		return 0
	}
	return gap
}
