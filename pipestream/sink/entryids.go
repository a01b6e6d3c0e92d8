package sink

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"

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

// A series is the entries whose IDs differ only by a number.
type series struct {
	owner, name, path string
	prefix            string // a place and "#", or empty if the entries are counted over all parts with the name
}

// id returns the _id of the entry with a number. Indexes hold these, so they must never change.
func (s series) id(number int64) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %s%d", s.owner, s.name, s.path, s.prefix, number))
	return hex.EncodeToString(sum[:entryIDLen])
}

// at returns the series of a part that has the same name, at a place.
func (s series) at(index []int64) series {
	s.prefix = pipestream.Place{Index: index}.String() + "#"
	return s
}

// next returns the series for the n entries of a part, and the number of the first. The parts have to come in order.
func (e *entryIDs) next(part *pipestream.Entity, n int) (s series, first int64) {
	s = series{owner: ownerOf(part), name: nameOrChecksum(part), path: pathOf(part)}
	// The entries before this part's are at another processor, and cannot be counted.
	followsUnseen := part.Place.Apart && part.Place.SameName && part.Parent == nil && nameOf(part) != ""
	if e.byPlace || followsUnseen {
		return s.at(part.Place.Index), 0
	}

	first = e.positions[s.name] + e.lostBefore(part)
	e.positions[s.name] = first + int64(n)
	return s, first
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
