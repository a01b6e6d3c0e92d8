// Package pipestreamv1 has the Protobuf messages of this module's extension of
// PipeStream, generated from extension.proto.
package pipestreamv1
