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

// documentSize is the variable that makes this program a child of growPayload.
const documentSize = "BENCH_DOCUMENT_SIZE"

// growPayload takes a new process for each trial, since a peak never falls.
func growPayload(r *run) (large, small trial, _ error) {
	r.slow = true
	peak := func(mebibytes int) trial {
		return func() float64 {
			child := exec.CommandContext(r.ctx, must(os.Executable()))
			child.Env, child.Stderr = append(os.Environ(), fmt.Sprint(documentSize, "=", int64(r.scaled(mebibytes))<<20)), os.Stderr
			return must(strconv.ParseFloat(string(must(child.Output())), 64))
		}
	}
	return peak(10 << 10), peak(1 << 10), nil
}

// runChild returns only if this process is not a child. That is both ends: it has a
// stream that cannot be rewound echoed, and prints its own peak memory.
func runChild() {
	size, err := strconv.ParseInt(os.Getenv(documentSize), 10, 64)
	if err != nil {
		return
	}
	s, sent, received := newSite(&run{ctx: context.Background()}), crc32.NewIEEE(), crc32.NewIEEE()
	src := io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), size), sent)
	must(s.dial(s.serve(echo, nil), nil).Process(s.ctx, received, pipestream.Header{}, src))
	expect(sent.Sum32() == received.Sum32(), "the document back")

	_, peak, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))), "VmHWM:")
	fmt.Print(must(strconv.Atoi(strings.Fields(peak)[0])) << 10)
	os.Exit(0)
}
