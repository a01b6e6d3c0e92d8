// Package lazily speaks the lazily wire protocol, which mirrors a reactive
// graph into other processes and languages.
//
// A producer sends one [Snapshot] of its graph, then a [Delta] for each batch
// of changes. Both travel as a [Message]:
//
//   - A [Codec] turns a Message into bytes and back. [JSON] gives the same bytes
//     as the Rust implementation; [Binary] and [Postcard] are its two compact
//     layouts. The message types also work with encoding/json.
//   - A [Writer] and a [Reader] carry length-prefixed messages over any stream.
//     They implement [Sink] and [Source].
//   - A [Receiver] keeps the mirror. It applies each Delta whole or not at all,
//     and asks for a Snapshot when one goes missing.
//
// Values are opaque bytes, whose encoding belongs to the node's type tag.
// The package needs only the standard library.
package lazily
