package glyph

import (
	"strings"
	"sync"
)

// A textBuffer is the memory of a string that grows. Each value that has the
// buffer is a prefix of its text. Bytes are only ever added, and within the
// first capacity, so no value changes and none holds much more than its own size.
type textBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

// minBuffered is the length from which an append leaves room for the next one.
const minBuffered = 256

// appended returns the string v with text after it.
func (v Value) appended(text string) Value {
	if v.box != nil {
		if longer, ok := v.box.buffer.extend(len(v.text), text); ok {
			v.text = longer
			return v
		}
	}

	size := len(v.text) + len(text)
	if size < minBuffered {
		return String(v.text + text)
	}
	buffer := new(textBuffer)
	buffer.text.Grow(size + size/2)
	buffer.text.WriteString(v.text)
	buffer.text.WriteString(text)
	return Value{kind: KindString, text: buffer.text.String(), box: &container{buffer: buffer}}
}

// extend returns the buffer's first n bytes followed by text. It reports false
// if there is no room, or if another append has put something else there.
func (b *textBuffer) extend(n int, text string) (string, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()

	size := n + len(text)
	if n == b.text.Len() && size <= b.text.Cap() {
		b.text.WriteString(text)
	}
	all := b.text.String()
	if !strings.HasPrefix(all[n:], text) {
		return "", false
	}
	return all[:size], true
}
