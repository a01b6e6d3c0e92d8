// Package gs1 reads and writes GS1 streams: frames that carry GLYPH documents,
// patches, rows and events over any byte stream.
//
// A [Writer] writes a [Frame] and a [Reader] reads it back, much as
// encoding/csv does with records. Neither allocates per frame. Both speak the
// text format, GS1-T, unless told to use the binary layout, GS1-B:
//
//	@frame{v=1 sid=1 seq=5 kind=patch len=20 crc=bfa2da66}
//	@patch
//	set .x 1
//	@end
//
// Payloads are opaque at this level. The Reader checks framing, lengths and
// CRCs, and leaves sequence numbers and base hashes to its caller. A fault in
// the stream is a [*FrameError] that says where and why.
//
// The package implements specification gs1-1.0.0 and needs only the standard
// library.
package gs1
