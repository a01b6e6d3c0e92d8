//go:build !linux

package lazily

import (
	"io"
	"net"
	"time"
)

func processOf(*net.UnixConn) *Process { return nil }

func limitUnacknowledged(*net.TCPConn, time.Duration) {}

// A directWriter exists only on Linux. Elsewhere each peer's own goroutine does its writes.
type directWriter struct{}

func newDirectWriter(io.Writer) *directWriter { return nil }

func (*directWriter) write([]byte) int { return 0 }
