// Package dissect shows the bytes of a PipeStream stream as JSON, for debugging.
// It uses the same decoders as a connection, and so refuses the same frames.
//
// Bytes are shown in hex, 64-bit integers as decimal strings, and floats as the
// hex of their IEEE 754 bits. A field that is absent on the wire is left out.
package dissect
