package glyph

import (
	"math"
	"strconv"
)

// MarshalJSON returns v as JSON. Bytes become base64, a time its RFC 3339 text,
// a ref "^id", a struct an object without its name, and a sum {"Tag":value}.
//
// The trip through JSON can change a hash, since types are lost on the way.
func (v Value) MarshalJSON() ([]byte, error) {
	var w writer
	w.json(v)
	return w.result(nil)
}

// json writes a value of any kind as JSON.
func (w *writer) json(v Value) {
	w.flushIfFull()

	switch v.kind {
	case KindNull:
		w.raw("null")
	case KindBool:
		w.buf = strconv.AppendBool(w.buf, v.Bool())
	case KindInt:
		w.int(v.num)
	case KindFloat:
		w.jsonFloat(v.Float())
	case KindString:
		w.quote(v.text)
	case KindBytes:
		w.quotedBase64(v.text)
	case KindTime:
		w.byte('"')
		w.time(v.Time())
		w.byte('"')
	case KindRef:
		w.quote("^" + v.text)
	case KindList:
		w.jsonArray(v.box.items())
	case KindMap, KindStruct, KindSum:
		w.jsonObject(v.box)
	}
}

// jsonFloat writes a float. One above maxSafeInteger gets an exponent, so that
// no reader takes it for an exact integer.
func (w *writer) jsonFloat(x float64) {
	w.setError(checkFloat(x))
	if size := math.Abs(x); 1 <= size && size <= maxSafeInteger {
		w.buf = strconv.AppendFloat(w.buf, x, 'f', -1, 64)
	} else {
		w.buf = appendFloat(w.buf, x)
	}
}

func (w *writer) jsonArray(items []Value) {
	w.byte('[')
	for i, item := range items {
		if i > 0 {
			w.byte(',')
		}
		w.json(item)
	}
	w.byte(']')
}

func (w *writer) jsonObject(entries *container) {
	w.byte('{')
	for i, k := range entries.keys {
		if i > 0 {
			w.byte(',')
		}
		w.quote(k.text)
		w.byte(':')
		w.json(entries.item(i))
	}
	w.byte('}')
}
