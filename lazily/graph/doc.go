// Package graph is a reactive graph of typed values, which a [lazily.Server] can publish.
//
//   - A [Cell] holds a value that is set.
//   - A [Slot] computes one from others, and learns which as it reads them. [NewSlot]
//     makes one that computes when it is read, [NewMemo] one that also spares its
//     dependents when its value comes out the same, and [NewSignal] a memo that is
//     always up to date.
//   - An [Effect] runs when what it read has changed.
//   - A [Collection] has cells under one prefix of keys, and [NewSum] and [NewFold]
//     total it at the cost of what has changed.
//   - [Follow] makes another process's nodes the inputs of this graph.
//
// Changes are made in batches. At the end of the outermost batch, each signal and effect
// that it concerns runs once, and sees all of its changes. The batch becomes one Delta.
//
// A Graph is safe for concurrent use, by one lock that batches and computations hold.
// Inside a batch or a decoder, the Graph as a [Scope] stands for that batch. A computation
// may only Read with its [*Tracker]: if it uses the Graph, it fails with an error that says so.
package graph
