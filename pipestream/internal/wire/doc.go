// Package wire encodes and decodes the frames of PipeStream, one file to a
// frame. It checks what can be judged from a frame and the negotiated limits
// alone: first the frame's format, then its layer, then the limits.
//
// A [ControlReader] reads the control stream, and each [Frame] appends itself to
// a buffer. An entity's stream is read with [ReadHeader] and then a [Payload],
// and its header is written with [Basics.Append].
package wire
