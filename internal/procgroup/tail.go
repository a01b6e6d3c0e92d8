package procgroup

import (
	"strings"
	"sync"
)

// tailLen is how many bytes a Tail keeps.
const tailLen = 300

// A Tail keeps the end of a command's standard error, to explain its failure.
// The zero value is empty, and it is safe for concurrent use.
type Tail struct {
	mu   sync.Mutex
	tail []byte
}

func (t *Tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tail = append(t.tail, lastBytes(p)...)
	t.tail = lastBytes(t.tail)
	return len(p), nil
}

// String returns what is kept, without the white space around it.
func (t *Tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.TrimSpace(string(t.tail))
}

// LastLine returns the last line that is not blank, or "" if there is none.
func (t *Tail) LastLine() string {
	text := t.String()
	return text[strings.LastIndexByte(text, '\n')+1:]
}

func lastBytes(p []byte) []byte {
	return p[max(0, len(p)-tailLen):]
}
