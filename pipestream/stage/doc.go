// Package stage builds pipelines from handlers, as middleware does in net/http.
//
//	stage.Parse(stage.Archive(nil),
//		stage.Transform(extractText,
//			stage.Sink(index, notify)), nil)
//
// Each of the draft's phases has its stages:
//
//   - PARSE: [Parse] splits an entity here, and [Scatter] over another processor, with a [Splitter].
//   - PROCESS: [Transform], [Passthrough], [Rehydrate] and [Aggregate]. A [Mux] routes, and [Forward] passes on.
//     [Batch] calls one function with the parts of many documents.
//   - SINK: [Sink], for which package sink has places to put the output.
//
// A stage takes the next one as an argument. Where that is nil, its output goes
// back to the sender as the result.
//
// A handler behind a stage is retried, timed out, paused and resumed as it is without one, and has
// its own Checksum, Size and Place. A stage that needs all of a payload refuses a piece of one.
package stage
