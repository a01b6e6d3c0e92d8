package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"

	"github.com/triwire/triwire/gs1/glyph"
)

// searchResults returns a state whose wire form has about size bytes. From one
// version to the next, one row in a hundred changes.
func searchResults(size, version int) glyph.Value {
	const rowSize = 102
	rows := make([]glyph.Value, size/rowSize+1)
	for i := range rows {
		rows[i] = glyph.Map(map[string]glyph.Value{
			"id":     glyph.Int(int64(i)),
			"title":  glyph.String(fmt.Sprintf("result number %d of the search", i)),
			"score":  glyph.Float(float64(i*scatterPrime%10_000) / 10_000),
			"tags":   glyph.List(glyph.String("alpha"), glyph.String("beta")),
			"seen":   glyph.Bool(i%100 < version),
			"source": glyph.String("index"),
		})
	}
	return glyph.Map(map[string]glyph.Value{
		"version": glyph.Int(int64(version)),
		"rows":    glyph.List(rows...),
	})
}

// hashState times the state hash against encoding/json and SHA-256. Each side
// parses the same JSON beforehand, into its own kind of tree.
func hashState(r *run) (ours, peer trial, err error) {
	text := must(searchResults(100_000, 0).MarshalJSON())

	state := must(glyph.ParseJSON(text, nil))
	wantOurs := sha256.Sum256(must(state.Canonical()))
	ours = func() float64 {
		return secondsPerCall(r.scaled(300), func() {
			sum := must(state.Hash())
			expect(sum == wantOurs, "the hash of the canonical form")
		})
	}

	var tree any
	check(json.Unmarshal(text, &tree))
	wantPeer := sha256.Sum256(must(json.Marshal(tree)))
	peer = func() float64 {
		return secondsPerCall(r.scaled(100), func() {
			sum := sha256.Sum256(must(json.Marshal(tree)))
			expect(sum == wantPeer, "the same hash")
		})
	}
	return ours, peer, nil
}

// growDocument compares the speed of updating a large state and a small one.
func growDocument(r *run) (large, small trial, err error) {
	large = updateDocument(r.scaled(10_000_000), 4)
	small = updateDocument(r.scaled(1_000_000), 40)
	return large, small, nil
}

// updateDocument returns a trial that parses, diffs and hashes the next version
// of a state, the given number of times. Its figure is bytes a second.
func updateDocument(size, times int) trial {
	next := searchResults(size, 1)
	oldText := must(searchResults(size, 0).MarshalText())
	nextText := must(next.MarshalText())
	want := must(next.Hash())

	return func() float64 {
		state := must(glyph.Parse(oldText, nil))
		var patch glyph.Patch
		perUpdate := secondsPerCall(times, func() {
			parsed := must(glyph.Parse(nextText, nil))
			patch = glyph.Diff(state, parsed)
			expect(must(parsed.Hash()) == want, "the hash of the new state")
		})

		patched := must(patch.Apply(state))
		expect(must(patched.Hash()) == want, "a patch that makes the new state")
		return float64(len(nextText)) / perUpdate
	}
}
