// Package glyph implements GLYPH, the text that GS1 frames carry.
//
//	{user=alice count=5 tags=[new "two words"] seen=2025-06-20T10:30:00Z}
//
// A [Value] is an immutable document. Get one from text with [Parse], from JSON
// with [ParseJSON], or from a Go value with [ValueOf]. It has two spellings:
//
//   - The wire form, from [Value.MarshalText], loses nothing and is what to send.
//   - The canonical form, from [Value.Canonical], is what [Value.Hash] hashes. It
//     drops type names, and in a table it turns a missing key into null.
//
// A [Patch] turns one value into another. [Diff] makes one that other
// implementations apply, and [CompactDiff] and [AppendText] make shorter ones.
// [ParsePatch] reads one in the spelling of the GS1 specification or that of
// other implementations.
//
// Forms that need a schema are not supported. The package needs only the
// standard library.
package glyph
