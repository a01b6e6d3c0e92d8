//go:build !linux

package lazily

import (
	"net"
	"time"
)

func processOf(*net.UnixConn) *Process { return nil }

func limitUnacknowledged(*net.TCPConn, time.Duration) {}
