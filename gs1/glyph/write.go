package glyph

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/bufpool"
)

// AppendText appends the wire form of v: one line, which [Parse] reads back as an equal value.
//
// This and every other way of writing or hashing a value fails on NaN, an
// infinity, text that is not UTF-8, and a year outside 0 to 9999.
func (v Value) AppendText(b []byte) ([]byte, error) { return v.appendForm(b, formWire) }

// MarshalText returns the wire form of v.
func (v Value) MarshalText() ([]byte, error) { return v.AppendText(nil) }

// String returns the wire form of v, for display. It never fails. Use
// [Value.Text] for the content of a string.
func (v Value) String() string {
	w := writer{form: formWire}
	w.value(&v)
	return string(w.buf)
}

// Canonical returns the Loose canonical form of v. It is for hashing and
// comparing, and does not always read back as an equal value.
func (v Value) Canonical() ([]byte, error) { return v.appendForm(nil, formCanonical) }

// Hash returns the state hash: the SHA-256 of the canonical form. It is what a
// GS1 frame has as its base.
func (v Value) Hash() ([32]byte, error) { return v.hashForm(formCanonical) }

// Fingerprint returns the hash that other implementations call
// fingerprint_loose. It differs from [Value.Hash] if v holds a null or a table.
func (v Value) Fingerprint() ([32]byte, error) { return v.hashForm(formFingerprint) }

type form uint8

const (
	formCanonical   form = iota
	formFingerprint      // canonical, but with no tables, and null as ∅
	formWire             // as the fingerprint, but with type names, and quotes where other readers need them
)

// hashChunk is how much text is gathered for each write to a hash.
const hashChunk = 16 << 10

// A writer spells values. It goes on after a fault, and remembers the first.
type writer struct {
	buf   []byte
	form  form
	cells int       // the table cells that it is in, each of which puts a backslash before a pipe
	hash  hash.Hash // takes buf as it fills, if set
	err   *Error
}

func (v Value) appendForm(b []byte, f form) ([]byte, error) {
	w := writer{buf: b, form: f}
	w.value(&v)
	return w.result(b)
}

// result returns the text, or after a fault the bytes that the writer began with.
func (w *writer) result(original []byte) ([]byte, error) {
	if w.err != nil {
		return original, w.err
	}
	return w.buf, nil
}

func (v Value) hashForm(f form) (sum [32]byte, _ error) {
	scratch := bufpool.Get(2 * hashChunk)
	defer scratch.Release()
	w := writer{buf: scratch.B[:0], form: f, hash: sha256.New()}
	if w.value(&v); w.err != nil {
		return sum, w.err
	}
	w.hash.Write(w.buf)
	return [32]byte(w.hash.Sum(w.buf[:0])), nil
}

func (w *writer) fail(err *Error) { w.err = cmp.Or(w.err, err) }

func (w *writer) byte(c byte) { w.buf = append(w.buf, c) }

func (w *writer) raw(s string) { w.buf = append(w.buf, s...) }

func (w *writer) int(n int64) { w.buf = strconv.AppendInt(w.buf, n, 10) }

func (w *writer) value(v *Value) {
	if len(w.buf) >= hashChunk && w.hash != nil {
		w.hash.Write(w.buf)
		w.buf = w.buf[:0]
	}
	switch v.kind {
	case KindNull:
		if w.form == formCanonical {
			w.byte('_')
		} else {
			w.raw(nullSign)
		}
	case KindBool:
		w.byte("ft"[v.num])
	case KindInt:
		w.int(v.num)
	case KindFloat:
		w.float(v.Float())
	case KindString:
		w.key(newKey(v.text))
	case KindBytes:
		w.raw("b64")
		w.base64(v.text)
	case KindTime:
		w.time(v.Time())
	case KindRef:
		if w.byte('^'); isBareRef(v.text) {
			w.raw(v.text)
		} else {
			w.quote(v.text)
		}
	case KindList:
		w.list(v.box.items)
	case KindMap, KindStruct, KindSum:
		w.keyed(v)
	}
}

func checkFloat(x float64) *Error {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return errorf("the float %v cannot be written", x)
	}
	return nil
}

func checkText(s string) *Error {
	if !utf8.ValidString(s) {
		return errorf("the text %s is not UTF-8", excerpt(s))
	}
	return nil
}

func checkTime(t time.Time) *Error {
	if year := t.UTC().Year(); year < 0 || year > 9999 {
		return errorf("the year %d cannot be written", year)
	}
	return nil
}

func (w *writer) float(x float64) {
	w.fail(checkFloat(x))
	if w.buf = appendFloat(w.buf, x); x == math.Trunc(x) && math.Abs(x) < 1e6 {
		w.raw(".0")
	}
}

// appendFloat uses an exponent below 0.0001 and from 1e6 up.
func appendFloat(b []byte, x float64) []byte {
	if size := math.Abs(x); size == 0 || 1e-4 <= size && size < 1e6 {
		return strconv.AppendFloat(b, x, 'f', -1, 64)
	}
	return strconv.AppendFloat(b, x, 'e', -1, 64)
}

func (w *writer) base64(content string) {
	w.byte('"')
	w.buf = base64.StdEncoding.AppendEncode(w.buf, []byte(content))
	w.byte('"')
}

func (w *writer) time(t time.Time) {
	w.fail(checkTime(t))
	w.buf = t.AppendFormat(w.buf, time.RFC3339Nano)
}

// key writes a key, or a string, which is spelled alike.
func (w *writer) key(k key) {
	// Some readers take a leading underscore for null.
	if k.bare && (w.form != formWire || k.text[0] != '_') {
		w.raw(k.text)
	} else {
		w.quote(k.text)
	}
}

func (w *writer) quote(s string) {
	w.fail(checkText(s))
	w.byte('"')
	start := 0
	for i := range len(s) {
		if c := s[i]; c < ' ' || c == '"' || c == '\\' || c == '|' {
			w.raw(s[start:i])
			if start = i + 1; c == '|' {
				w.pipe()
			} else {
				w.raw(escapes[c])
			}
		}
	}
	w.raw(s[start:])
	w.byte('"')
}

func (w *writer) pipe() {
	for range w.cells {
		w.byte('\\')
	}
	w.byte('|')
}

func (w *writer) list(items []Value) {
	if w.form == formCanonical && w.table(items) {
		return
	}
	w.byte('[')
	for i := range items {
		if i > 0 {
			w.byte(' ')
		}
		// Some readers take [a {b=1}] for one struct.
		if w.form == formWire && items[i].kind == KindString && i+1 < len(items) && items[i+1].kind == KindMap {
			w.quote(items[i].text)
		} else {
			w.value(&items[i])
		}
	}
	w.byte(']')
}

func (w *writer) keyed(v *Value) {
	if w.form == formWire && v.kind != KindMap {
		if v.text == "" || wordLen(v.text) < len(v.text) {
			w.fail(errorf("the %s name %s is not a word", v.kind, excerpt(v.text)))
		}
		if w.raw(v.text); v.kind == KindSum {
			w.byte('(')
			w.value(&v.box.items[0])
			w.byte(')')
			return
		}
	}
	w.byte('{')
	for i, k := range v.box.keys {
		if i > 0 {
			w.byte(' ')
		}
		w.key(k)
		w.byte('=')
		w.value(&v.box.items[i])
	}
	w.byte('}')
}
