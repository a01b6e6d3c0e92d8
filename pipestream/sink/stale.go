package sink

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	// probedGap is how many pieces in a row an earlier version may have lost, for those after them to be found by their IDs alone.
	probedGap = 16
	// searchedGap is the same for entries that a search has found.
	searchedGap = 1024
	// maxProbeWidth is the most IDs of one series that are tried in a round.
	maxProbeWidth = 1024
)

// deleteStale deletes the entries that earlier versions of a document had, and v has not.
func (x *indexer) deleteStale(ctx context.Context, v *version) error {
	found, err := x.searchStale(ctx, v)
	if err := x.forgiveRefusal(ctx, v, err); err != nil {
		return err
	}
	if _, err := x.deleteEntries(ctx, found); err != nil {
		return fmt.Errorf("the document is indexed, but %d entries of an earlier version were to be deleted "+
			"(allow that, or set IndexOptions.KeepStale): %w", len(found), err)
	}

	if !v.mayHaveEarlier() {
		return nil
	}
	err = x.deleteTails(ctx, v)
	return x.forgiveRefusal(ctx, v, err)
}

// forgiveRefusal turns a refusal to look for stale entries into a warning, so that credentials
// which may only index are enough. There may well be no such entries.
func (x *indexer) forgiveRefusal(ctx context.Context, v *version, err error) error {
	if err == nil {
		return nil
	}
	if _, isRefusal := errors.AsType[refusalError](err); !isRefusal {
		return fmt.Errorf("the document is indexed, but the search for entries of an earlier version failed: %w", err)
	}
	x.opts.Logger.WarnContext(ctx, "sink: entries of an earlier version may be left: allow reading and deleting, or set IndexOptions.KeepStale",
		"doc_id", v.docID, "path", v.path, "error", err)
	return nil
}

// A staleEntry is one that an earlier version had, or may have had.
type staleEntry struct{ partName, id string }

// deleteEntries returns the IDs of the entries that were there.
func (x *indexer) deleteEntries(ctx context.Context, entries []staleEntry) (deleted map[string]bool, err error) {
	deleted = map[string]bool{}
	bulk := x.newBulkWriter(func(id string, result bulkResult) {
		// A server that says 200 to everything would keep a probe going for ever.
		if result.Result == "deleted" {
			deleted[id] = true
		}
	})
	for _, entry := range entries {
		if err := bulk.delete(ctx, entry.partName, entry.id); err != nil {
			return nil, err
		}
	}
	return deleted, bulk.finish(ctx)
}

// searchStale returns the stale entries that can be found by their fields.
func (x *indexer) searchStale(ctx context.Context, v *version) ([]staleEntry, error) {
	isNamed := v.docID != "" || v.path != ""
	// These may differ from an earlier version in every ID.
	mayHaveMoved := v.hasMembers || x.opts.ByPlace
	isWorthwhile := v.mayHaveEarlier() || (mayHaveMoved && v.keepsByID)
	if v.lacksParts || !isNamed || !isWorthwhile {
		return nil, nil
	}

	// A refresh is too dear for each new document, so one that seems new is searched for without it first.
	if !v.mayHaveEarlier() {
		found, err := x.survey(ctx, v)
		if err != nil || len(found.suspects) == 0 {
			return nil, err
		}
	}
	if mayHaveMoved {
		x.engine.makeSearchable(ctx)
	}
	found, err := x.survey(ctx, v)
	if err != nil {
		return nil, err
	}

	// An ID that follows from a place cannot be worked out from the entry, so the fields have to be believed.
	believesFields := x.opts.ByPlace && v.depth == 0
	var stale []staleEntry
	for s, suspects := range found.suspects {
		unproven := map[string]bool{}
		for _, entry := range suspects {
			if believesFields && found.looksLikeOurs(entry) {
				stale = append(stale, staleEntry{partName: s.name, id: entry.id})
			} else {
				unproven[entry.id] = true
			}
		}
		stale = append(stale, provenEntries(s, unproven, v.tails[s].next)...)
	}
	return stale, nil
}

// A survey is what a search shows of a document.
type survey struct {
	suspects map[series][]suspect
	// ownFields are those that [Sources] writes, and any that the new entries have, as from an ingest pipeline.
	ownFields map[string]bool
}

// A suspect is an entry whose fields name the document, and which the new version has not written.
type suspect struct {
	id     string
	fields []string
}

func (x *indexer) survey(ctx context.Context, v *version) (*survey, error) {
	found := &survey{
		suspects:  map[series][]suspect{},
		ownFields: map[string]bool{"doc_id": true, "path": true, "owner_id": true, "chunk": true, "chunk_id": true},
	}
	err := x.engine.find(ctx, v.query(), func(h hit) {
		if v.ids[h.ID] {
			for name := range h.Source {
				found.ownFields[name] = true
			}
			return
		}
		if s, ok := v.seriesOf(h); ok {
			found.suspects[s] = append(found.suspects[s], suspect{id: h.ID, fields: slices.Collect(maps.Keys(h.Source))})
		}
	})
	return found, err
}

// looksLikeOurs reports whether an entry has the kind of ID that [Index] gives, and no field that the document's own lack.
func (s *survey) looksLikeOurs(entry suspect) bool {
	for _, name := range entry.fields {
		if !s.ownFields[name] {
			return false
		}
	}
	id, err := hex.DecodeString(entry.id)
	return err == nil && len(id) == entryIDLen
}

// provenEntries returns the entries among ids that are of a series, which has at least known entries.
// The fields alone prove nothing, since a part that is JSON may have any.
func provenEntries(s series, ids map[string]bool, known int64) []staleEntry {
	var proven []staleEntry
	end := known + searchedGap
	for number := int64(0); number < end && len(proven) < len(ids); number++ {
		if id := s.id(number); ids[id] {
			proven = append(proven, staleEntry{partName: s.name, id: id})
			end = max(end, number+1+searchedGap)
		}
	}
	return proven
}

// A probe deletes what follows a tail, for as long as it meets entries.
type probe struct {
	tail
	width int64
	// acrossPlaces has the probe try the first entry of each place from next on, in the tree of the tail's place.
	acrossPlaces bool
}

func newProbe(t tail, acrossPlaces bool) probe {
	p := probe{tail: t, width: 1, acrossPlaces: acrossPlaces}
	// The entries of one place come from one part, and have no gaps.
	spansParts := acrossPlaces || t.series.prefix == ""
	if t.mayHaveGaps && spansParts {
		p.width = probedGap
	}
	if acrossPlaces {
		p.next = t.index() + 1
	}
	return p
}

// target returns the series and the number of the probe's i-th entry.
func (p probe) target(i int64) (s series, number int64) {
	if !p.acrossPlaces {
		return p.series, p.next + i
	}
	return p.series.at(p.placeAt(p.next + i)), 0
}

// successors returns the probes that go on from p, given the IDs that were there.
func (p probe) successors(deleted map[string]bool) []probe {
	var next []probe
	metEntry := false
	for i := range p.width {
		s, number := p.target(i)
		if !deleted[s.id(number)] {
			continue
		}
		metEntry = true
		if p.acrossPlaces {
			next = append(next, newProbe(tail{series: s, next: 1}, false))
		}
	}
	if metEntry {
		p.next += p.width
		p.width = min(2*p.width, maxProbeWidth)
		next = append(next, p)
	}
	return next
}

// firstProbes returns a probe for each tail that no failed part can follow.
func (v *version) firstProbes() []probe {
	var probes []probe
	for s, t := range v.tails {
		if !v.lacksParts || s.prefix != "" || t.isWhole {
			probes = append(probes, newProbe(t, false))
		}
	}
	if !v.lacksParts {
		for _, t := range v.lastPieces {
			probes = append(probes, newProbe(t, true))
		}
	}
	return probes
}

// deleteTails deletes the entries past the end of each file by their IDs. That
// works whatever their fields are, and before a search would show them.
func (x *indexer) deleteTails(ctx context.Context, v *version) error {
	probes := v.firstProbes()
	for len(probes) > 0 {
		var entries []staleEntry
		for _, p := range probes {
			for i := range p.width {
				s, number := p.target(i)
				if id := s.id(number); !v.ids[id] {
					entries = append(entries, staleEntry{partName: s.name, id: id})
				}
			}
		}
		deleted, err := x.deleteEntries(ctx, entries)
		if err != nil {
			return err
		}

		var next []probe
		for _, p := range probes {
			next = append(next, p.successors(deleted)...)
		}
		probes = next
	}
	return nil
}
