// Package lazilynats spreads a lazily graph through NATS JetStream.
//
// Its owner publishes each Delta once, with [Own]. Any number of processes have a
// [Relay] of it, which they serve as they would the graph itself, and which passes
// writes and commands back. The broker and the relays see the whole graph, and the owner takes any
// write that reaches it: grants are the relays' to apply, and it believes whom they name as the sender.
//
// Both wait out an outage as long as their connection does: see nats.MaxReconnects.
package lazilynats
