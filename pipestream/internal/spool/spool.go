// Package spool holds payloads that have to wait: in memory up to a budget,
// and past it in one temporary file.
package spool

import (
	"errors"
	"fmt"
	"os"
	"sync"
)

// blockSize is the unit in which buffers take space in the file.
const blockSize = 32 << 10

// The default budgets.
const (
	DefaultMemory = 32 << 20
	DefaultDisk   = 16 << 30
)

// ErrFull is returned once both the memory and the disk budget are spent.
var ErrFull = errors.New("the spool is full")

// A Store shares its budgets among buffers. It has a file only while some
// buffer is using one, so a Store need not be closed.
type Store struct {
	dir       string
	maxMemory int64
	maxDisk   int64

	mu       sync.Mutex // guards the fields below
	memory   int64      // the bytes of memory that buffers have taken
	file     *os.File
	unlinked bool  // the file's name is removed already
	blocks   int   // the number of blocks in the file
	free     []int // the blocks that no buffer has
}

// NewStore returns a Store whose file goes in dir, or in the system's temporary
// folder if that is empty.
func NewStore(dir string, memory, disk int64) *Store {
	return &Store{dir: dir, maxMemory: memory, maxDisk: disk}
}

// Idle reports whether every buffer has given its space back.
func (s *Store) Idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memory == 0 && s.file == nil
}

// takeMemory takes n bytes from the memory budget, and reports whether it had them.
func (s *Store) takeMemory(n int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.memory+int64(n) > s.maxMemory {
		return false
	}
	s.memory += int64(n)
	return true
}

// takeBlock returns the file, and a block in it for the caller alone.
func (s *Store) takeBlock() (*os.File, int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := len(s.free); n > 0 {
		block := s.free[n-1]
		s.free = s.free[:n-1]
		return s.file, block, nil
	}

	if int64(s.blocks+1)*blockSize > s.maxDisk {
		return nil, 0, fmt.Errorf("%w, at %d bytes on disk", ErrFull, s.maxDisk)
	}
	if s.file == nil {
		file, err := os.CreateTemp(s.dir, "pipestream-spool-")
		if err != nil {
			return nil, 0, err
		}
		s.file = file
		// Where an open file can be removed, not even a crash leaves it behind.
		err = os.Remove(file.Name())
		s.unlinked = err == nil
	}
	block := s.blocks
	s.blocks++
	return s.file, block, nil
}

// release takes back a buffer's memory and blocks, and drops the file if no block is in use.
func (s *Store) release(memory int64, blocks []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory -= memory
	s.free = append(s.free, blocks...)
	if s.file == nil || len(s.free) < s.blocks {
		return
	}

	// Nothing in the file is wanted any more, so an error here loses nothing.
	_ = s.file.Close()
	if !s.unlinked {
		_ = os.Remove(s.file.Name())
	}
	s.file = nil
	s.blocks = 0
	s.free = nil
}
