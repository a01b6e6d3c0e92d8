package main

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strconv"

	"github.com/triwire/triwire/integration/lines"
	"github.com/triwire/triwire/lazily"
)

// againstCrate does work, as the crate's program names it, on a Delta of CellSets with random values.
func againstCrate(work string, ops, size int) func(*run) (ours, peer trial, _ error) {
	return func(r *run) (ours, peer trial, _ error) {
		rust, err := lines.Start("lazily-0.56.0")
		if err != nil {
			return nil, nil, err
		}
		r.closes(rust)
		m := lazily.Message{Delta: &lazily.Delta{BaseEpoch: 4000, Epoch: 4001}}
		for i, value := range slices.Collect(slices.Chunk(noise(ops*size), size)) {
			m.Delta.Ops = append(m.Delta.Ops, lazily.CellSet(lazily.NodeID(1+37*i), lazily.Payload(value)))
		}
		text := must(lazily.JSON.Append(nil, m))
		count := r.scaled(150_000_000 / len(text))

		return func() float64 {
				var buf []byte
				var decoded lazily.Message
				took := repeat(count, map[string]func(){
					"decode": func() { decoded = must(lazily.JSON.Decode(text)) },
					"encode": func() { buf = must(lazily.JSON.Append(buf[:0], m)) },
					"postcard": func() {
						buf = must(lazily.Postcard.Append(buf[:0], m))
						decoded = must(lazily.Postcard.Decode(buf))
					},
				}[work])
				if decoded.Delta != nil {
					buf = must(lazily.JSON.Append(nil, decoded))
				}
				expect(bytes.Equal(buf, text), "the same Delta")
				return took
			}, func() float64 {
				answer := must(rust.Ask("time", work, strconv.Itoa(count), hex.EncodeToString(text)))
				expect(answer[1] == hex.EncodeToString(text), "the same Delta from the crate")
				return must(strconv.ParseFloat(answer[0], 64)) / 1e9 / float64(count)
			}, nil
	}
}
