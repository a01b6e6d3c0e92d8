package glyph

import (
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"math"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/bufpool"
)

// AppendText appends the wire form of v: one line, which [Parse] reads back as an equal value.
//
// This and every other way of writing or hashing a value fails on NaN, an
// infinity, text that is not UTF-8, and a year outside 0 to 9999.
func (v Value) AppendText(b []byte) ([]byte, error) {
	return v.appendForm(b, formWire)
}

// MarshalText returns the wire form of v.
func (v Value) MarshalText() ([]byte, error) {
	return v.AppendText(nil)
}

// String returns the wire form of v, for display. It never fails. Use
// [Value.Text] for the content of a string.
func (v Value) String() string {
	w := writer{form: formWire}
	w.value(&v)
	return w.string()
}

// Canonical returns the Loose canonical form of v. It is for hashing and
// comparing, and does not always read back as an equal value.
func (v Value) Canonical() ([]byte, error) {
	return v.appendForm(nil, formCanonical)
}

// Hash returns the state hash: the SHA-256 of the canonical form. It is what a
// GS1 frame has as its base.
func (v Value) Hash() ([32]byte, error) {
	return v.hashForm(formCanonical)
}

// Fingerprint returns the hash that other implementations call
// fingerprint_loose. It differs from [Value.Hash] if v holds a null or a table.
func (v Value) Fingerprint() ([32]byte, error) {
	return v.hashForm(formFingerprint)
}

// A form is one of the ways to spell a value as GLYPH.
type form uint8

const (
	formCanonical   form = iota
	formFingerprint      // canonical, but with no tables, and null as ∅
	formWire             // as the fingerprint, but with type names, and quotes where other readers need them
)

// A float has no exponent if its size is at least minPlainFloat and below maxPlainFloat.
const (
	minPlainFloat = 1e-4
	maxPlainFloat = 1e6
)

// A writer appends values and patches to a buffer. It goes on after a fault,
// so that String has something to show, and remembers the first fault.
type writer struct {
	buf       []byte
	form      form
	cellDepth int       // how many table cells enclose what is being written
	hash      hash.Hash // if set, takes the text out of buf as that fills
	err       *Error

	// filled has the text before buf, unless all of it has to be contiguous.
	filled     [][]byte
	contiguous bool
}

// appendForm appends v to b in the given form.
func (v Value) appendForm(b []byte, f form) ([]byte, error) {
	w := writer{buf: b, form: f}
	w.value(&v)
	return w.result(b)
}

// hashForm returns the SHA-256 of v in the given form, without holding all of the text.
func (v Value) hashForm(f form) ([sha256.Size]byte, error) {
	// The buffer is emptied only between values and parts, so it needs room beyond flushLen.
	scratch := bufpool.Get(2 * flushLen)
	defer scratch.Release()

	w := writer{buf: scratch.B[:0], form: f, hash: sha256.New()}
	w.value(&v)
	if w.err != nil {
		return [sha256.Size]byte{}, w.err
	}
	w.flush()
	return [sha256.Size]byte(w.hash.Sum(w.buf)), nil
}

// result returns the text, or after a fault the bytes that the writer began with.
func (w *writer) result(original []byte) ([]byte, error) {
	if w.err != nil {
		return original, w.err
	}
	return w.bytes(), nil
}

// setError records err, which may be nil, unless there has been a fault already.
func (w *writer) setError(err *Error) {
	if err != nil && w.err == nil {
		w.err = err
	}
}

func (w *writer) byte(c byte) {
	w.buf = append(w.buf, c)
}

// raw writes s with no quotes or escapes.
func (w *writer) raw(s string) {
	w.buf = append(w.buf, s...)
}

func (w *writer) int(n int64) {
	w.buf = strconv.AppendInt(w.buf, n, 10)
}

// value writes a value of any kind. It takes a pointer to save copying each item of a container.
func (w *writer) value(v *Value) {
	w.flushIfFull()

	switch v.kind {
	case KindNull:
		if w.form == formCanonical {
			w.byte('_')
		} else {
			w.raw(nullSign)
		}
	case KindBool:
		if v.num != 0 {
			w.byte('t')
		} else {
			w.byte('f')
		}
	case KindInt:
		w.int(v.num)
	case KindFloat:
		w.float(v.Float())
	case KindString:
		w.key(newKey(v.text))
	case KindBytes:
		w.raw("b64")
		w.quotedBase64(v.text)
	case KindTime:
		w.time(v.Time())
	case KindRef:
		w.ref(v.text)
	case KindList:
		w.list(v.box.items())
	case KindMap:
		w.entries(v.box)
	case KindStruct, KindSum:
		w.structOrSum(v)
	}
}

// float writes x so that it cannot be read back as an int.
func (w *writer) float(x float64) {
	w.setError(checkFloat(x))
	w.buf = appendFloat(w.buf, x)
	if isWhole(x) && math.Abs(x) < maxPlainFloat {
		w.raw(".0")
	}
}

// appendFloat appends the fewest digits that read back as x, with an exponent
// if x is very small or large.
func appendFloat(b []byte, x float64) []byte {
	size := math.Abs(x)
	if size == 0 || (minPlainFloat <= size && size < maxPlainFloat) {
		return strconv.AppendFloat(b, x, 'f', -1, 64)
	}
	return strconv.AppendFloat(b, x, 'e', -1, 64)
}

func (w *writer) quotedBase64(content string) {
	w.byte('"')
	for content != "" {
		part, rest := w.nextPart(content)
		w.buf = base64.StdEncoding.AppendEncode(w.buf, []byte(part))
		content = rest
	}
	w.byte('"')
}

func (w *writer) time(t time.Time) {
	w.setError(checkTime(t))
	w.buf = t.AppendFormat(w.buf, time.RFC3339Nano)
}

func (w *writer) ref(id string) {
	w.byte('^')
	if isBareRef(id) {
		w.unquoted(id)
	} else {
		w.quote(id)
	}
}

// key writes a key, or a string, which is spelled alike.
func (w *writer) key(k key) {
	switch {
	case !k.bare:
		w.quote(k.text)
	case w.form == formWire && k.text[0] == '_':
		// Some readers take a leading underscore for null.
		w.quote(k.text)
	case len(k.text) > partLen:
		w.unquoted(k.text)
	default:
		w.raw(k.text)
	}
}

// quote writes s in quotes, with escapes.
func (w *writer) quote(s string) {
	w.setError(checkText(s))
	w.byte('"')
	if len(s) > partLen {
		w.unquoted(s)
	} else {
		w.escaped(s)
	}
	w.byte('"')
}

// unquoted writes text of any length, with escapes but without quotes.
func (w *writer) unquoted(s string) {
	for s != "" {
		part, rest := w.nextPart(s)
		w.escaped(part)
		s = rest
	}
}

// escaped writes all of s to the buffer, with escapes.
func (w *writer) escaped(s string) {
	written := 0 // s[:written] is in the buffer
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' && c != '|' {
			continue
		}
		w.raw(s[written:i])
		written = i + 1
		if c == '|' {
			w.pipe()
		} else {
			w.raw(escapes[c])
		}
	}
	w.raw(s[written:])
}

// pipe writes a pipe, after a backslash for each table cell that encloses it.
func (w *writer) pipe() {
	for range w.cellDepth {
		w.byte('\\')
	}
	w.byte('|')
}

// list writes the items in brackets, or as a table where the canonical form has one.
func (w *writer) list(items []Value) {
	if w.form == formCanonical {
		if columns, ok := tableColumnsOf(items); ok {
			w.table(items, columns)
			return
		}
	}

	w.byte('[')
	for i := range items {
		if i > 0 {
			w.byte(' ')
		}
		if w.form == formWire && isStringBeforeMap(items, i) {
			// Some readers take [a {b=1}] for one struct.
			w.quote(items[i].text)
		} else {
			w.value(&items[i])
		}
	}
	w.byte(']')
}

// isStringBeforeMap reports whether item i is a string, and the next one a map.
func isStringBeforeMap(items []Value, i int) bool {
	return items[i].kind == KindString && i+1 < len(items) && items[i+1].kind == KindMap
}

// entries writes keys and their items in braces.
func (w *writer) entries(c *container) {
	items := c.items()
	w.byte('{')
	for i, k := range c.keys {
		if i > 0 {
			w.byte(' ')
		}
		w.key(k)
		w.byte('=')
		w.value(&items[i])
	}
	w.byte('}')
}

// structOrSum writes Name{...} or Tag(...). Every form but the wire form has a plain map for both.
func (w *writer) structOrSum(v *Value) {
	if w.form != formWire {
		w.entries(v.box)
		return
	}

	if !isWord(v.text) {
		w.setError(errorf("the %s name %s is not a word", v.kind, excerpt(v.text)))
	}
	w.raw(v.text)
	if v.kind == KindStruct {
		w.entries(v.box)
		return
	}
	w.byte('(')
	w.value(&v.box.flat[0])
	w.byte(')')
}
