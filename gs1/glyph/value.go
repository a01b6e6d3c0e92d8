package glyph

import (
	"iter"
	"math"
	"slices"
	"time"

	"github.com/triwire/triwire/internal/enum"
)

// A Kind is the type of a [Value].
type Kind uint8

// The kinds of value.
const (
	KindNull Kind = iota
	KindBool
	KindInt
	KindFloat
	KindString
	KindBytes
	KindTime
	KindRef // an identifier, such as ^user:42
	KindList
	KindMap
	KindStruct // a map with a type name, such as Item{id=2}
	KindSum    // a tag and one value, such as Ok(1)
)

var kindNames = [...]string{
	KindNull:   "null",
	KindBool:   "bool",
	KindInt:    "int",
	KindFloat:  "float",
	KindString: "string",
	KindBytes:  "bytes",
	KindTime:   "time",
	KindRef:    "ref",
	KindList:   "list",
	KindMap:    "map",
	KindStruct: "struct",
	KindSum:    "sum",
}

func (k Kind) String() string {
	return enum.Name(k, "Kind", kindNames[:]...)
}

// A Value is a GLYPH value. The zero Value is null. Values never change, so
// they are cheap to copy and safe to share between goroutines.
//
// An accessor that does not suit the value's kind returns its zero value.
type Value struct {
	_    [0]func() // == would compare containers by address
	kind Kind
	nsec int32      // a time's nanoseconds
	num  int64      // a bool, an int, a float's bits or a time's seconds
	text string     // a string, bytes, a ref, a struct's name or a sum's tag
	box  *container // the contents of a list, map, struct or sum, or the buffer of a string that has grown
}

// Bool returns a bool value.
func Bool(b bool) Value {
	if b {
		return Value{kind: KindBool, num: 1}
	}
	return Value{kind: KindBool}
}

// Int returns an int value.
func Int(n int64) Value {
	return Value{kind: KindInt, num: n}
}

// Float returns a float value. GLYPH has one zero, so -0 becomes 0. NaN and the
// infinities can be held and read, but not written or hashed.
func Float(x float64) Value {
	if x == 0 {
		x = 0 // -0 compares equal to 0, and has other bits.
	}
	return Value{kind: KindFloat, num: int64(math.Float64bits(x))}
}

// String returns a string value. It can be written only if s is UTF-8.
func String(s string) Value {
	return Value{kind: KindString, text: s}
}

// Bytes returns a value that holds a copy of b.
func Bytes(b []byte) Value {
	return Value{kind: KindBytes, text: string(b)}
}

// Time returns the instant t. It can be written only if its year in UTC is from 0 to 9999.
func Time(t time.Time) Value {
	return Value{kind: KindTime, num: t.Unix(), nsec: int32(t.Nanosecond())}
}

// Ref returns the identifier id, given without its ^.
func Ref(id string) Value {
	return Value{kind: KindRef, text: id}
}

// List returns a list of the items.
func List(items ...Value) Value {
	return listOf(slices.Clone(items))
}

// listOf returns a list that keeps the slice, which must not change afterwards.
func listOf(items []Value) Value {
	return Value{kind: KindList, box: &container{flat: items}}
}

// Map returns a map of the entries.
func Map(entries map[string]Value) Value {
	keys := make([]key, 0, len(entries))
	items := make([]Value, 0, len(entries))
	for text, item := range entries {
		keys = append(keys, newKey(text))
		items = append(items, item)
	}
	return mapOf(keys, items)
}

// mapOf returns a map that may keep both slices. Of equal keys, the last wins.
func mapOf(keys []key, items []Value) Value {
	if !strictlyAscending(keys) {
		order := keyOrder(keys)
		keys = reorder(keys, order)
		items = reorder(items, order)
	}
	return sortedMapOf(keys, items)
}

// sortedMapOf is mapOf for keys that are distinct and in canonical order already.
func sortedMapOf(keys []key, items []Value) Value {
	return Value{kind: KindMap, box: &container{keys: keys, flat: items}}
}

// Struct returns a map with a type name. It has a wire form only if the name is a word.
func Struct(name string, fields map[string]Value) Value {
	return Map(fields).asStruct(name)
}

// asStruct returns the map v with a type name.
func (v Value) asStruct(name string) Value {
	v.kind = KindStruct
	v.text = name
	return v
}

// Sum returns v under a tag. It has a wire form only if the tag is a word.
func Sum(tag string, v Value) Value {
	box := &container{keys: []key{newKey(tag)}, flat: []Value{v}}
	return Value{kind: KindSum, text: tag, box: box}
}

// Kind returns the value's type.
func (v Value) Kind() Kind { return v.kind }

// Bool returns the value of a bool.
func (v Value) Bool() bool { return v.kind == KindBool && v.num != 0 }

// Int returns the value of an int.
func (v Value) Int() int64 {
	if v.kind != KindInt {
		return 0
	}
	return v.num
}

// Float returns the value of a float, or the float nearest to an int.
func (v Value) Float() float64 {
	if v.kind == KindFloat {
		return math.Float64frombits(uint64(v.num))
	}
	return float64(v.Int())
}

// Text returns the text of a string, or of a ref without its ^.
func (v Value) Text() string {
	if v.kind != KindString && v.kind != KindRef {
		return ""
	}
	return v.text
}

// Bytes returns a copy of a bytes value.
func (v Value) Bytes() []byte {
	if v.kind != KindBytes {
		return nil
	}
	return []byte(v.text)
}

// Time returns a time, in UTC.
func (v Value) Time() time.Time {
	if v.kind != KindTime {
		return time.Time{}
	}
	return time.Unix(v.num, int64(v.nsec)).UTC()
}

// Name returns a struct's type name or a sum's tag.
func (v Value) Name() string {
	if v.kind != KindStruct && v.kind != KindSum {
		return ""
	}
	return v.text
}

// Len returns the number of items in a list, or of entries in a map or struct. A sum has one.
func (v Value) Len() int {
	if v.box == nil {
		return 0
	}
	return v.box.len()
}

// Index returns item i of a list, or null if there is none.
func (v Value) Index(i int) Value {
	if v.kind != KindList || i < 0 || i >= v.Len() {
		return Value{}
	}
	return v.box.item(i)
}

// Get returns the entry of a map or struct, or null if there is none. A sum has
// its value under its tag.
func (v Value) Get(key string) Value {
	item, _ := v.Lookup(key)
	return item
}

// Lookup is like [Value.Get], and tells a missing entry from a null one.
func (v Value) Lookup(key string) (Value, bool) {
	if v.box == nil {
		return Value{}, false
	}
	i, found := v.box.find(key)
	if !found {
		return Value{}, false
	}
	return v.box.item(i), true
}

// Items iterates over a list.
func (v Value) Items() iter.Seq2[int, Value] {
	var items []Value
	if v.kind == KindList {
		items = v.box.items()
	}
	return slices.All(items)
}

// Entries iterates over a map, struct or sum, in canonical order.
func (v Value) Entries() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		for i, k := range v.keys() {
			if !yield(k.text, v.box.item(i)) {
				return
			}
		}
	}
}

// Equal reports whether v and w are the same value. Types count: 1 is not 1.0,
// a struct is not a map, and a missing key is not null.
func (v Value) Equal(w Value) bool {
	if v.kind != w.kind || v.num != w.num || v.nsec != w.nsec || v.text != w.text {
		return false
	}
	if v.box == w.box {
		// Both are scalars, or they share their contents.
		return true
	}
	return slices.Equal(v.keys(), w.keys()) && slices.EqualFunc(v.items(), w.items(), Value.Equal)
}

func (v Value) keys() []key {
	if v.box == nil {
		return nil
	}
	return v.box.keys
}

func (v Value) items() []Value {
	if v.box == nil {
		return nil
	}
	return v.box.items()
}

// isMapOrStruct reports whether v is one of the two kinds that paths and tables treat alike.
func (v Value) isMapOrStruct() bool { return v.kind == KindMap || v.kind == KindStruct }

// hasEntries reports whether v is one of the kinds that are an object in JSON.
func (v Value) hasEntries() bool { return v.isMapOrStruct() || v.kind == KindSum }

func (v Value) isContainer() bool { return v.kind >= KindList }

func (v Value) isNumber() bool { return v.kind == KindInt || v.kind == KindFloat }

// wholeNumber returns an int, or a float that an int64 holds exactly.
// For any other value, it reports false.
func (v Value) wholeNumber() (int64, bool) {
	if v.kind != KindFloat {
		return v.Int(), v.kind == KindInt
	}
	x := v.Float()
	inRange := -(1<<63) <= x && x < 1<<63
	if !inRange || !isWhole(x) {
		return 0, false
	}
	return int64(x), true
}

func isWhole(x float64) bool { return x == math.Trunc(x) }

// deeperThan reports whether v nests more than limit containers.
func (v Value) deeperThan(limit int) bool {
	if !v.isContainer() {
		return false
	}
	if limit <= 0 {
		return true
	}
	for _, item := range v.box.items() {
		if item.deeperThan(limit - 1) {
			return true
		}
	}
	return false
}
