// Package sink has the draft's three ends for a pipeline: [Storage], [Index] and
// [Notify]. Give them to stage.Sink, which runs them only for a document that has
// passed its checksums and its policy.
//
// Each is safe to repeat. A document that is sent again replaces its own objects
// and index entries, and its notification has the same idempotency key. Entries
// that only an earlier version had are deleted from the index.
package sink
