package lazily

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/triwire/triwire/internal/printable"
)

// maxSkipDepth bounds the nesting inside an unknown field.
const maxSkipDepth = 128

// A jsonDecoder reads JSON as strictly as serde_json does. This file has its
// tokens and containers; the grammar of messages is in json_decode.go.
type jsonDecoder struct {
	input
	unescaped []byte
}

// decodeJSON reads one T that takes up all of b.
func decodeJSON[T any](b []byte, read func(*jsonDecoder) T) (T, error) {
	d := jsonDecoder{input: input{b: b}}
	v := read(&d)
	if d.peek(); d.i < len(b) {
		d.unexpected("the end of the message")
	}
	if err := d.result(JSON); err != nil {
		var zero T
		return zero, err
	}
	return v, nil
}

// peek skips white space and returns the next byte, or 0 at the end.
func (d *jsonDecoder) peek() byte {
	for ; d.i < len(d.b); d.i++ {
		if c := d.b[d.i]; c > ' ' || c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			return c
		}
	}
	return 0
}

func (d *jsonDecoder) accept(c byte) bool {
	if d.peek() != c {
		return false
	}
	d.i++
	return true
}

func (d *jsonDecoder) expect(c byte) {
	if !d.accept(c) {
		d.unexpected(fmt.Sprintf("'%c'", c))
	}
}

func (d *jsonDecoder) acceptWord(word string) bool {
	if d.peek() != word[0] || !bytes.HasPrefix(d.b[d.i:], []byte(word)) {
		return false
	}
	d.i += len(word)
	return true
}

func (d *jsonDecoder) unexpected(want string) {
	rest := d.b[d.i:]
	found := printable.Excerpt(rest[:min(len(rest), 24)])
	switch {
	case len(rest) == 0:
		found = "the end"
	case bytes.HasPrefix(rest, []byte("\ufeff")):
		found = "a byte-order mark"
	}
	d.fail(d.i, "expected "+want+", found "+found)
}

// more reports whether an array or object, already opened, has another element.
func (d *jsonDecoder) more(first bool, closer byte) bool {
	if d.accept(closer) {
		return false
	}
	if !first && !d.accept(',') {
		d.unexpected(fmt.Sprintf("',' or '%c'", closer))
	}
	return d.err == nil
}

func jsonList[T any](d *jsonDecoder, read func(*jsonDecoder, *T)) (list []T) {
	start := d.i
	for d.expect('['); d.more(list == nil, ']'); {
		if len(list) == cap(list) {
			list = slices.Grow(list, 1+itemsAhead(len(list), d.i-start, len(d.b)-d.i))
		}
		list = list[:len(list)+1]
		read(d, &list[len(list)-1])
	}
	return list
}

// itemsAhead guesses how many more items the bytes that are left hold, from n that took used bytes.
// Other data may follow the list, so a long one is at most doubled.
func itemsAhead(n, used, left int) int {
	if n == 0 {
		return 0
	}
	guess := left / max(1, used/n)
	return min(guess+guess/16, max(n, maxPrealloc))
}

// A shape lists a struct's fields in canonical order, the optional ones last.
type shape struct {
	names    []string
	required int
}

// An object is the progress through one struct.
type object struct {
	*shape
	name    string // of the field whose value comes next
	seen    uint
	next    int // the field that canonical order has next
	started bool
}

func (d *jsonDecoder) open(s *shape) object {
	d.expect('{')
	return object{shape: s}
}

// field moves to the value of the next known field, skipping unknown ones.
// At the end of the object it checks that no required field was missing.
func (d *jsonDecoder) field(o *object) bool {
	for d.more(!o.started, '}') {
		o.started = true
		at, i := d.i, o.next
		if i >= len(o.names) || !d.acceptName(o.names[i]) {
			i = index(o.names, d.string())
		}
		d.expect(':')
		switch {
		case i < 0:
			d.skip(0)
		case o.seen&(1<<i) != 0:
			d.fail(at, fmt.Sprintf("field %q is given twice", o.names[i]))
		default:
			o.name, o.seen, o.next = o.names[i], o.seen|1<<i, i+1
			return true
		}
	}
	for i, name := range o.names[:o.required] {
		if o.seen&(1<<i) == 0 && d.err == nil {
			d.fail(d.i-1, fmt.Sprintf("field %q is missing", name))
		}
	}
	return false
}

// acceptName consumes name if it comes next, quoted and without escapes.
func (d *jsonDecoder) acceptName(name string) bool {
	b := d.b[d.i:]
	if n := len(name); len(b) < n+2 || b[0] != '"' || b[n+1] != '"' || string(b[1:n+1]) != name {
		return false
	}
	d.i += len(name) + 2
	return true
}

func index(names []string, name []byte) int {
	return slices.IndexFunc(names, func(s string) bool { return s == string(name) })
}

// enum reads a string that must be one of names, and returns its index.
func (d *jsonDecoder) enum(what string, names []string) int {
	d.peek()
	at := d.i
	name := d.string()
	i := index(names, name)
	if i < 0 {
		d.fail(at, fmt.Sprintf("unknown %s %s", what, printable.Excerpt(name)))
	}
	return i
}

// variant reads the start of {"Name":value}, and returns the index of Name.
func (d *jsonDecoder) variant(what string, names []string) int {
	d.expect('{')
	i := d.enum(what, names)
	d.expect(':')
	return i
}

func (d *jsonDecoder) bool() bool {
	v := d.acceptWord("true")
	if !v && !d.acceptWord("false") {
		d.unexpected("true or false")
	}
	return v
}

func (d *jsonDecoder) uint() uint64 { return d.uintUpTo(math.MaxUint64) }

func (d *jsonDecoder) uintUpTo(limit uint64) (n uint64) {
	d.peek()
	b, end, ok := d.b, d.i, true
	for ; end < len(b) && b[end]-'0' <= 9; end++ {
		digit := uint64(b[end] - '0')
		ok = ok && n <= math.MaxUint64/10 && n*10 <= math.MaxUint64-digit
		n = n*10 + digit
	}
	digits := end - d.i
	fractional := end < len(b) && (b[end] == '.' || b[end] == 'e' || b[end] == 'E')
	if !ok || n > limit || digits == 0 || digits > 1 && b[d.i] == '0' || fractional {
		d.unexpected(fmt.Sprintf("an integer from 0 to %d", limit))
		return 0
	}
	d.i = end
	return n
}

// skip checks and discards one value of any type.
func (d *jsonDecoder) skip(depth int) {
	switch c := d.peek(); {
	case c == '"':
		d.string()
	case (c == '[' || c == '{') && depth == maxSkipDepth:
		d.fail(d.i, fmt.Sprintf("nesting is above the limit of %d", maxSkipDepth))
	case d.accept('['):
		for first := true; d.more(first, ']'); first = false {
			d.skip(depth + 1)
		}
	case d.accept('{'):
		for first := true; d.more(first, '}'); first = false {
			d.string()
			d.expect(':')
			d.skip(depth + 1)
		}
	case !d.acceptWord("null") && !d.acceptWord("true") && !d.acceptWord("false"):
		d.skipNumber()
	}
}

func (d *jsonDecoder) skipNumber() {
	start := d.i
	take := func(set string) bool {
		ok := d.i < len(d.b) && strings.IndexByte(set, d.b[d.i]) >= 0
		if ok {
			d.i++
		}
		return ok
	}
	digits := func() (found bool) {
		for take("0123456789") {
			found = true
		}
		return found
	}
	take("-")
	ok := (take("0") || digits()) && (!take(".") || digits())
	if ok && take("eE") {
		take("+-")
		ok = digits()
	}
	if !ok {
		d.i = start
		d.unexpected("a value")
	}
}
