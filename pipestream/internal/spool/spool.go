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
// buffer is using it, so there is nothing to close.
type Store struct {
	dir                string
	maxMemory, maxDisk int64

	mu       sync.Mutex
	memory   int64 // in use
	file     *os.File
	unlinked bool
	blocks   int   // in the file
	free     []int // of those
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

func (s *Store) takeMemory(n int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.memory+int64(n) > s.maxMemory {
		return false
	}
	s.memory += int64(n)
	return true
}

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
		// Where an open file can be removed, not even a crash leaves it behind.
		s.file, s.unlinked = file, os.Remove(file.Name()) == nil
	}
	s.blocks++
	return s.file, s.blocks - 1, nil
}

func (s *Store) giveBack(memory int64, blocks []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory -= memory
	if s.free = append(s.free, blocks...); s.file == nil || len(s.free) < s.blocks {
		return
	}
	// Nothing in the file is wanted any more, so an error here loses nothing.
	_ = s.file.Close()
	if !s.unlinked {
		_ = os.Remove(s.file.Name())
	}
	s.file, s.blocks, s.free = nil, 0, nil
}
