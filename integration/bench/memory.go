package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/triwire/triwire/pipestream"
)

// envDocumentSize is the environment variable that makes this program a child of growPayload.
const envDocumentSize = "BENCH_DOCUMENT_SIZE"

// growPayload compares the peak memory of echoing a large document and a small
// one. Each trial takes a new process, since a process's peak never falls.
func growPayload(r *run) (large, small trial, err error) {
	r.slow = true
	peak := func(mebibytes int) trial {
		size := int64(r.scaled(mebibytes)) << 20
		return func() float64 {
			child := exec.CommandContext(r.ctx, must(os.Executable()))
			child.Env = append(os.Environ(), fmt.Sprintf("%s=%d", envDocumentSize, size))
			child.Stderr = os.Stderr
			output := must(child.Output())
			return must(strconv.ParseFloat(string(output), 64))
		}
	}
	return peak(10 << 10), peak(1 << 10), nil
}

// runChild returns at once unless this process is a child of growPayload. A child
// is both client and server: it echoes a stream that cannot be rewound, prints its
// own peak memory, and exits.
func runChild() {
	size, err := strconv.ParseInt(os.Getenv(envDocumentSize), 10, 64)
	if err != nil {
		return
	}
	s := newSite(&run{ctx: context.Background()})
	uri := s.serve(echo, nil)
	conn := s.dial(uri, nil)

	sent := crc32.NewIEEE()
	received := crc32.NewIEEE()
	document := io.LimitReader(rand.NewChaCha8([32]byte{}), size)
	must(conn.Process(s.ctx, received, pipestream.Header{}, io.TeeReader(document, sent)))
	expect(sent.Sum32() == received.Sum32(), "the document back")

	fmt.Print(peakMemory())
	os.Exit(0)
}

// peakMemory returns the most bytes that this process has had resident.
func peakMemory() int {
	status := must(os.ReadFile("/proc/self/status"))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	kibibytes := must(strconv.Atoi(strings.Fields(rest)[0]))
	return kibibytes << 10
}
