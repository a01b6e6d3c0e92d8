package main

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
)

// settings holds the values of the flags that apply to every row.
type settings struct {
	trials int
	scale  float64
	only   string
}

// A run is the measuring of one row. It owns whatever the row's set-up opens.
type run struct {
	settings
	ctx      context.Context
	slow     bool // A set-up sets this to get fewer trials, and none to warm up.
	cleanups []func()
}

// scaled returns the share of an amount of work that the flag -scale asks for, and at least 1.
func (r *run) scaled(n int) int {
	return max(1, int(float64(n)*r.scale))
}

// cleanup registers f to be called at the end of the run.
func (r *run) cleanup(f func()) {
	r.cleanups = append(r.cleanups, f)
}

// closeAtEnd registers c to be closed at the end of the run.
func (r *run) closeAtEnd(c io.Closer) {
	r.cleanup(func() { _ = c.Close() })
}

// finish calls the cleanups, the latest first.
func (r *run) finish() {
	for _, f := range slices.Backward(r.cleanups) {
		f()
	}
}

// tempDir makes a folder that lasts until the end of the run.
func (r *run) tempDir() string {
	dir := must(os.MkdirTemp("", "bench"))
	r.cleanup(func() { check(os.RemoveAll(dir)) })
	return dir
}

// listenUnix opens a Unix socket that lasts until the end of the run.
func (r *run) listenUnix() net.Listener {
	path := filepath.Join(r.tempDir(), "socket")
	ln := must(net.Listen("unix", path))
	r.closeAtEnd(ln)
	return ln
}

// randomBytes returns n bytes that look random, and are the same in every run.
func randomBytes(n int) []byte {
	b := make([]byte, n)
	must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}

// randomChunks returns randomBytes, cut into count slices of the given size.
func randomChunks(count, size int) [][]byte {
	return slices.Collect(slices.Chunk(randomBytes(count*size), size))
}

// scatterPrime, as a factor, spreads consecutive numbers all over a range.
const scatterPrime = 7919
