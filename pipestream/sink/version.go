package sink

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// A version records what one send of a document has indexed, to tell that from what earlier ones left.
type version struct {
	// These name the document.
	owner, docID, path string
	depth              int // of its tree, which is above 0 if other processors have more of the document

	// These are learnt from the parts.
	lacksParts bool
	hasMembers bool            // some part has a path below the document's
	paths      map[string]bool // of the parts
	tails      map[series]tail // where each series ends
	lastPieces map[series]tail // the last part with each name in each tree, if IDs follow places
	previous   tail            // of the part before

	// These are learnt from the server.
	ids       map[string]bool
	replaced  bool // an entry was there already
	keepsByID bool // it says what became of an ID, which a log store that takes the bulk API does not
}

// A tail is where a series of entries ends.
type tail struct {
	series series
	next   int64   // the number after that of the last entry
	place  []int64 // of the last part
	// mayHaveGaps is set for the pieces of a file, of which an earlier version may have lost some.
	mayHaveGaps bool
	// isWhole is set for a file of one part that another file follows directly, so that no part of it can have failed.
	isWhole bool
}

// isFileBefore reports whether t is that of a file in one part, and next that of another file in the very next place.
func (t tail) isFileBefore(next tail) bool {
	if t.mayHaveGaps || len(t.place) == 0 || t.series.name == next.series.name {
		return false
	}
	return slices.Equal(next.place, t.placeAt(t.index()+1))
}

// index returns the place of the last part in its own tree.
func (t tail) index() int64 { return t.place[len(t.place)-1] }

// placeAt returns the place of another part of that tree.
func (t tail) placeAt(index int64) []int64 {
	place := slices.Clone(t.place)
	place[len(place)-1] = index
	return place
}

func newVersion(g *stage.Group) *version {
	// A part that came alone shares its name with its fellows, unless it has a path.
	isFragment := len(g.Tree.Place.Index) > 0 && pathOf(g.Tree) == ""
	return &version{
		owner:      ownerOf(g.Tree),
		docID:      g.Tree.DocID,
		path:       pathOf(g.Tree),
		depth:      len(g.Tree.Place.Index),
		lacksParts: g.Missing > 0 || isFragment,
		paths:      map[string]bool{},
		tails:      map[series]tail{},
		lastPieces: map[series]tail{},
		ids:        map[string]bool{},
	}
}

// notePart records a part, whose entries end before the number next.
func (v *version) notePart(part *pipestream.Entity, s series, next int64) {
	if _, isPartial := part.Metadata[stage.KeyMissing]; isPartial {
		v.lacksParts = true
		return
	}
	v.paths[s.path] = true
	v.hasMembers = v.hasMembers || v.isBelow(s.path)

	place := part.Place
	end := tail{series: s, next: next, place: place.Index, mayHaveGaps: place.Piece || place.SameName || s.path == v.path}
	if v.previous.isFileBefore(end) {
		v.previous.isWhole = true
		v.tails[v.previous.series] = v.previous
	}
	v.previous = end
	v.tails[s] = end

	hasSiblingsHere := len(place.Index) > v.depth && !place.Apart
	if s.prefix != "" && hasSiblingsHere {
		v.lastPieces[s.at(place.Index[:len(place.Index)-1])] = end
	}
}

// noteResult records an entry that was indexed.
func (v *version) noteResult(id string, result bulkResult) {
	v.ids[id] = true
	v.replaced = v.replaced || result.Status == http.StatusOK
	v.keepsByID = v.keepsByID || result.Result != ""
}

// mayHaveEarlier reports whether the IDs leave it possible that the document was indexed before.
func (v *version) mayHaveEarlier() bool { return v.replaced || len(v.ids) == 0 }

func (v *version) isBelow(path string) bool {
	if v.path == "" {
		return path != ""
	}
	return strings.HasPrefix(path, v.path+"/")
}

// query matches at least the entries of the document, whether their fields are mapped as text or as keywords.
func (v *version) query() object {
	match := func(field, value string) object {
		return object{"match": object{field: object{"query": value, "operator": "and", "zero_terms_query": "all", "lenient": true}}}
	}
	var filters []object
	if v.docID != "" {
		filters = append(filters, match("doc_id", v.docID))
	}
	if v.owner != "" {
		filters = append(filters, match("owner_id", v.owner))
	}
	if v.path != "" {
		below := object{"prefix": object{"path": v.path + "/"}}
		filters = append(filters, object{"bool": object{"should": []object{match("path", v.path), below}}})
	}
	return object{"bool": object{"filter": filters}}
}

// seriesOf returns the series that a hit claims to be of, if that is one of the document's.
// A path below the document's is that of another document, unless this one has members.
func (v *version) seriesOf(h hit) (s series, ok bool) {
	path := h.field("path")
	isOwnPath := path == v.path || v.paths[path] || (v.hasMembers && v.isBelow(path))
	if h.field("doc_id") != v.docID || h.field("owner_id") != v.owner || !isOwnPath {
		return series{}, false
	}
	return series{owner: v.owner, name: joinName(v.docID, path), path: path}, true
}

// field returns a field of the source, or "" if that is missing or no string.
func (h hit) field(name string) string {
	var value string
	_ = json.Unmarshal(h.Source[name], &value)
	return value
}
