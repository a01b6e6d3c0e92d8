package glyph_test

import (
	"fmt"
	"testing"

	"github.com/triwire/triwire/gs1/glyph"
)

// document returns about 100 bytes of text for each row.
func document(rows, version int) glyph.Value {
	items := make([]any, rows)
	for i := range items {
		items[i] = map[string]any{
			"id": i, "title": fmt.Sprintf("result number %d of the search", i), "score": float64(i) / 8,
			"tags": []string{"alpha", "beta"}, "seen": i%100 < version, "source": "index",
		}
	}
	return must(glyph.ValueOf(map[string]any{"version": version, "rows": items}, nil))
}

func BenchmarkDocument(b *testing.B) {
	for _, rows := range []int{1000, 100_000} {
		old, next := document(rows, 0), document(rows, 1)
		text, patch := must(old.MarshalText()), glyph.Diff(old, next)
		for _, work := range []struct {
			name string
			run  func()
		}{
			{"Parse", func() { must(glyph.Parse(text, nil)) }},
			{"Write", func() { must(old.MarshalText()) }},
			{"Hash", func() { must(old.Hash()) }},
			{"Diff", func() { glyph.Diff(old, next) }},
			{"Apply", func() { must(patch.Apply(old)) }},
		} {
			b.Run(fmt.Sprintf("%s/%d", work.name, rows), func(b *testing.B) {
				b.SetBytes(int64(len(text)))
				b.ReportAllocs()
				for b.Loop() {
					work.run()
				}
			})
		}
	}
}

func BenchmarkToken(b *testing.B) {
	for _, width := range []int{10, 10_000} {
		b.Run(fmt.Sprint(width), func(b *testing.B) {
			state := wideState(width)
			last := fmt.Sprint(width - 1)
			b.ReportAllocs()
			for b.Loop() {
				state = appendText(state, " token", "messages", last, "text")
			}
		})
	}
}
