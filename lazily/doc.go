// Package lazily speaks the lazily wire protocol, which mirrors a reactive
// graph into other processes and languages.
//
//   - A [Server] publishes a [Producer]: a reactive graph of package graph, or a
//     [State]. Each peer gets a [Snapshot] and then a [Delta] for each batch, of
//     the nodes that its [Grants] let it read.
//   - A [Replica] is the other end. It reconnects and resyncs by itself. Read it
//     with [GetKey] and [Replica.Changes]. [Put] and [Update] write a cell and
//     [Replica.Call] runs a command, and each waits for the answer.
//   - [Listen] and [Dial] have Unix sockets, TCP and TLS, and [Join] has pipes.
//     Packages lazilyws, lazilyrtc and shm add WebSocket, WebRTC and shared memory.
//
// The parts below those can be used alone. A [Codec] turns a [Message] into bytes and
// back, a [Writer] and a [Reader] frame messages on any stream, and a [Receiver] applies
// them. The message types also work with encoding/json.
//
// Values are bytes, whose encoding belongs to the node's type tag: see [Type].
// The package needs only the standard library.
package lazily
