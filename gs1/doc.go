// Package gs1 streams state, rows and events over GS1, so that every client ends
// with exactly the sender's state or is told why not. It has three levels.
//
// A [Feed] publishes to many clients, and keeps a log from which they resume
// after a break. A [Follower] is such a client. Package gs1http puts both on SSE
// and WebSocket. A [View] is the part of a feed that one user may see.
//
// A [Session] joins two ends over one [Conn], which may be a socket, a pipe or a
// file. It numbers, checks and acknowledges frames, and notices a silent peer.
//
// On both, a [Stream] sends the frames of one SID. Give it each new state, and it
// sends what changed, or write to [Stream.Text] for text that grows. The receiver
// gets each frame with the state after it, as an [Update].
//
// Below them, a [Writer] writes a [Frame] and a [Reader] reads it back, much as
// encoding/csv does with records. Payloads are opaque there, and neither
// allocates per frame. The text format, GS1-T, looks like this:
//
//	@frame{v=1 sid=1 seq=5 kind=patch len=20 crc=bfa2da66}
//	@patch
//	set .x 1
//	@end
//
// The package implements specification gs1-1.0.0 and needs only the standard
// library. Package glyph has the language of the payloads.
package gs1
