package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

// payloads returns 1 MiB of them, and how many passes over those make a trial.
func payloads(r *run, size int) (_ [][]byte, passes int) {
	return slices.Collect(slices.Chunk(noise(1<<20), size)), r.scaled(min(2*size, 1000))
}

func writeAll(dst io.Writer, payloads [][]byte) {
	w := gs1.NewWriter(dst, &gs1.WriterOptions{CRC: true})
	for i, p := range payloads {
		check(w.Write(gs1.Frame{SID: 1, Seq: uint64(i), Kind: gs1.KindPatch, Payload: p}))
	}
}

// readAll relies on the Reader to check each payload against its CRC.
func readAll(stream []byte, payloads [][]byte) {
	in := gs1.NewReader(bytes.NewReader(stream), nil)
	for i, p := range payloads {
		f, err := in.Read()
		expect(err == nil && f.HasCRC && f.Seq == uint64(i) && len(f.Payload) == len(p) && f.Payload[0] == p[0], "the frame that was written")
	}
	_, err := in.Read()
	expect(err == io.EOF, "the end of the stream")
}

// limit is what no reader or writer can do without: a CRC-32 and one copy of each payload.
func limit(payloads [][]byte, passes int) trial {
	buf, want := make([]byte, len(payloads[0])), uint32(0)
	for _, p := range payloads {
		want += crc32.ChecksumIEEE(p)
	}
	return func() float64 {
		return repeat(passes, func() {
			var sum uint32
			for _, p := range payloads {
				copy(buf, p)
				sum += crc32.ChecksumIEEE(buf)
			}
			expect(sum == want, "the same CRCs")
		}) / float64(len(payloads))
	}
}

func readFrames(size int) func(*run) (ours, peer trial, _ error) {
	return func(r *run) (ours, peer trial, _ error) {
		payloads, passes := payloads(r, size)
		var stream bytes.Buffer
		writeAll(&stream, payloads)
		return func() float64 {
			return repeat(passes, func() { readAll(stream.Bytes(), payloads) }) / float64(len(payloads))
		}, limit(payloads, passes), nil
	}
}

// writeFrames gives the Writer one frame at a time.
func writeFrames(r *run) (ours, peer trial, _ error) {
	payloads, passes := payloads(r, 64)
	var stream bytes.Buffer
	return func() float64 {
		defer func() { readAll(stream.Bytes(), payloads) }()
		return repeat(passes, func() {
			stream.Reset()
			writeAll(&stream, payloads)
		}) / float64(len(payloads))
	}, limit(payloads, passes), nil
}

// searchResults returns a state whose wire form has about so many bytes. From one
// version to the next, one row in a hundred changes.
func searchResults(size, version int) glyph.Value {
	const rowSize = 102
	rows := make([]glyph.Value, size/rowSize+1)
	for i := range rows {
		rows[i] = glyph.Map(map[string]glyph.Value{
			"id":     glyph.Int(int64(i)),
			"title":  glyph.String(fmt.Sprintf("result number %d of the search", i)),
			"score":  glyph.Float(float64(i*7919%10_000) / 10_000),
			"tags":   glyph.List(glyph.String("alpha"), glyph.String("beta")),
			"seen":   glyph.Bool(i%100 < version),
			"source": glyph.String("index"),
		})
	}
	return glyph.Map(map[string]glyph.Value{"version": glyph.Int(int64(version)), "rows": glyph.List(rows...)})
}

// hashState has each side parse the same JSON beforehand, into its own kind of tree.
func hashState(r *run) (ours, peer trial, _ error) {
	text := must(searchResults(100_000, 0).MarshalJSON())
	state := must(glyph.ParseJSON(text, nil))
	var tree any // which is encoding/json's
	check(json.Unmarshal(text, &tree))
	wantOurs, wantPeer := sha256.Sum256(must(state.Canonical())), sha256.Sum256(must(json.Marshal(tree)))
	return func() float64 {
			return repeat(r.scaled(300), func() { expect(must(state.Hash()) == wantOurs, "the hash of the canonical form") })
		}, func() float64 {
			return repeat(r.scaled(100), func() { expect(sha256.Sum256(must(json.Marshal(tree))) == wantPeer, "the same hash") })
		}, nil
}

func growDocument(r *run) (large, small trial, _ error) {
	update := func(size, times int) trial {
		next := searchResults(r.scaled(size), 1)
		old, text, want := must(searchResults(r.scaled(size), 0).MarshalText()), must(next.MarshalText()), must(next.Hash())
		return func() float64 {
			state := must(glyph.Parse(old, nil))
			var patch glyph.Patch
			defer func() { expect(must(must(patch.Apply(state)).Hash()) == want, "a patch that makes the new state") }()
			return float64(len(text)) / repeat(times, func() {
				parsed := must(glyph.Parse(text, nil))
				patch = glyph.Diff(state, parsed)
				expect(must(parsed.Hash()) == want, "the hash of the new state")
			})
		}
	}
	return update(10_000_000, 4), update(1_000_000, 40), nil
}
