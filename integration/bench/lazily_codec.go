package main

import (
	"bytes"
	"encoding/hex"
	"strconv"

	"github.com/triwire/triwire/integration/lines"
	"github.com/triwire/triwire/lazily"
)

// codecTrialBytes is how much JSON the messages of one trial add up to.
const codecTrialBytes = 150_000_000

// againstCrate compares our codecs with those of the Rust crate, on a Delta of
// CellSets with random values. The work is "decode", "encode" or "postcard", as
// the crate's program names it.
func againstCrate(work string, ops, valueSize int) setUpFunc {
	return func(r *run) (ours, peer trial, err error) {
		crate, err := lines.Start("lazily-0.56.0")
		if err != nil {
			return nil, nil, err
		}
		r.closeAtEnd(crate)

		m := randomDelta(ops, valueSize)
		text := must(lazily.JSON.Append(nil, m))
		count := r.scaled(codecTrialBytes / len(text))
		ours = func() float64 { return timeOurCodec(work, m, text, count) }
		peer = func() float64 { return timeCrateCodec(crate, work, text, count) }
		return ours, peer, nil
	}
}

// randomDelta returns a Delta that sets ops cells, whose IDs are spread out, to random values.
func randomDelta(ops, valueSize int) lazily.Message {
	delta := &lazily.Delta{BaseEpoch: 4000, Epoch: 4001}
	for i, value := range randomChunks(ops, valueSize) {
		id := lazily.NodeID(1 + 37*i)
		delta.Ops = append(delta.Ops, lazily.CellSet(id, lazily.Payload(value)))
	}
	return lazily.Message{Delta: delta}
}

// timeOurCodec does the work count times on m, whose JSON is text, and returns the mean seconds.
func timeOurCodec(work string, m lazily.Message, text []byte, count int) float64 {
	var buf []byte
	var decoded lazily.Message
	var once func()
	switch work {
	case "decode":
		once = func() { decoded = must(lazily.JSON.Decode(text)) }
	case "encode":
		once = func() { buf = must(lazily.JSON.Append(buf[:0], m)) }
	case "postcard":
		once = func() {
			buf = must(lazily.Postcard.Append(buf[:0], m))
			decoded = must(lazily.Postcard.Decode(buf))
		}
	}
	took := secondsPerCall(count, once)

	// Whatever the work made is compared as JSON.
	if decoded.Delta != nil {
		buf = must(lazily.JSON.Append(nil, decoded))
	}
	expect(bytes.Equal(buf, text), "the same Delta")
	return took
}

// timeCrateCodec is timeOurCodec for the crate, which times itself.
func timeCrateCodec(crate *lines.Peer, work string, text []byte, count int) float64 {
	textInHex := hex.EncodeToString(text)
	answer := must(crate.Ask("time", work, strconv.Itoa(count), textInHex))
	nanoseconds := must(strconv.ParseFloat(answer[0], 64))
	expect(answer[1] == textInHex, "the same Delta from the crate")
	return nanoseconds / 1e9 / float64(count)
}
