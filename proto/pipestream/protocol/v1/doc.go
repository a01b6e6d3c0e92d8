// Package protocolv1 has the Protobuf messages of PipeStream, generated from
// protocol.proto. A program that uses package pipestream does not need them.
package protocolv1
