// Package shm carries lazily's large values between processes in shared memory,
// so that only a reference to each is encoded and sent.
//
// Give both ends a [Dir] as their Options.SharedMemory. An [Arena] has the layout
// of the Rust and Python implementations.
//
// Memory is reached by reads and writes of its file, and not by a mapping. A value
// has to be copied in and out anyway, and so a file that is cut short, or a file
// system that is full, gives an error and never a SIGBUS.
package shm
