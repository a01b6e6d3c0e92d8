//go:build !linux

package lazily

import (
	"io"
	"net"
	"time"
)

func processOf(*net.UnixConn) *Process { return nil }

func limitUnacknowledged(*net.TCPConn, time.Duration) {}

func tryWriter(io.Writer) func([]byte) int { return nil }
