// Package pipestream splits documents over QUIC to a processor and gathers the
// results back, verified.
//
// A [Server] runs a [Handler] on each entity that it receives, much as net/http
// does with requests. [Dial] gives a [Conn], on which there are two ways to send:
//
//   - [Conn.Process] sends one payload and waits for its result.
//   - [Conn.Dehydrate] opens a [Tree]: a document made of parts, which may be
//     trees themselves. The parts are processed in parallel, and their results come
//     back in order while later parts are still being sent.
//
// Every payload streams, and is checked against its SHA-256 before it counts.
// A part that fails does so alone, with an [*Error] that carries the protocol's
// [Code]. Both ends of a connection can send, and both can handle.
//
// A [Pool] does the same over many processors, and outlives any of them.
//
// A [Policy] says how many parts may fail, and whether they are retried, skipped
// or deferred. A deferred part leaves a [Claim], for [Conn.Redeem] to finish later.
// Package stage has handlers that split, transform and gather, and package sink
// has places for the output.
//
// The package implements all three layers of draft-krickert-pipestream of March
// 2026, over TLS 1.3 with the ALPN "pipestream/1". Later revisions of the draft
// keep that name and change the wire format; they do not interoperate.
package pipestream
