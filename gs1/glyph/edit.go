package glyph

import (
	"slices"
	"strconv"
	"strings"
)

// AppendText returns the patch that appends text to the string at path in state.
// It has no Base. Only this package applies an append to a string: other
// implementations refuse it.
//
// The path is that of [Value.With]. If it leads to nothing or to null, the patch
// sets the string, along with any maps on the way. Anything else there is an
// error. Text that is not UTF-8 is mended, as [ValueOf] mends it.
func AppendText(state Value, text string, path ...string) (Patch, error) {
	r, err := findRoute(state, path)
	if err != nil {
		return Patch{}, err
	}
	item := String(mend(text))

	switch r.end.kind {
	case KindNull:
		made, err := r.withMissingMaps(item)
		if err != nil {
			return Patch{}, err
		}
		return Patch{ops: []op{{verb: verbSet, path: r.steps, value: made}}}, nil
	case KindString:
		if text == "" {
			return Patch{}, nil
		}
		return Patch{ops: []op{{verb: verbAppend, path: textPath(r.steps), value: item}}}, nil
	}
	return Patch{}, errorf("expected a string to append to, found %s", r.end.kind).inPath(r.steps)
}

// textPath returns the shortest path for an append to the string that the steps
// lead to. No other implementation applies one, so their spellings do not matter.
func textPath(steps []step) []step {
	path := slices.Clone(steps)
	for i := range path {
		if path[i].isKey() {
			path[i].kind = stepName
		}
	}
	if !endsInKey(path) {
		path = append(path, step{kind: stepEnd})
	}
	return path
}

// With returns v with item at path, and leaves v as it is.
//
// A step into a map or struct is a key, which is mended if it is not UTF-8. A
// step into a list is a decimal index, which has to exist. Where the path meets
// nothing or null, maps are made for the rest of it. A step into anything else
// is an error, as is an item that would be nested past the default of
// [Options.MaxDepth]. The error is an [*Error] with the path to the fault.
func (v Value) With(item Value, path ...string) (Value, error) {
	r, err := findRoute(v, path)
	if err != nil {
		return v, err
	}
	made, err := r.withMissingMaps(item)
	if err != nil {
		return v, err
	}
	set := Patch{ops: []op{{verb: verbSet, path: r.steps, value: made}}}
	return set.Apply(v)
}

// A route is a caller's path, as far as a value has containers for it.
type route struct {
	steps   []step
	end     Value    // what the steps lead to, which is null if the last is a missing key
	missing []string // the rest of the path, if end is null
}

// findRoute follows path into v until it ends, or meets nothing or null.
func findRoute(v Value, path []string) (route, *Error) {
	steps := make([]step, 0, len(path))
	for len(path) > 0 && v.kind != KindNull {
		s, err := v.stepFor(path[0])
		if err != nil {
			return route{}, err.inPath(steps)
		}
		if s.isKey() {
			v = v.Get(s.key)
		} else {
			v = v.Index(s.index)
		}
		steps = append(steps, s)
		path = path[1:]
	}
	return route{steps: steps, end: v, missing: path}, nil
}

// stepFor returns the step into v that name stands for.
func (v Value) stepFor(name string) (step, *Error) {
	if v.isMapOrStruct() {
		return step{kind: v.keyStepKind(), key: mend(name)}, nil
	}
	if v.kind != KindList {
		return step{}, errorf("expected a map or list for the step %s, found %s", excerpt(name), v.kind)
	}

	index, err := strconv.Atoi(name)
	if err != nil || !isDigit(name[0]) {
		return step{}, errorf("expected an index into the list, found %s", excerpt(name))
	}
	if index >= v.Len() {
		return step{}, outOfRange(index, v.Len())
	}
	return step{kind: stepIndex, index: index}, nil
}

// withMissingMaps returns what to set at the route's end so that item is at the whole path.
func (r route) withMissingMaps(item Value) (Value, *Error) {
	room := defaultMaxDepth - len(r.steps) - len(r.missing)
	if room < 0 || item.deeperThan(room) {
		return Value{}, tooDeep(defaultMaxDepth)
	}
	for _, name := range slices.Backward(r.missing) {
		item = sortedMapOf([]key{newKey(mend(name))}, []Value{item})
	}
	return item, nil
}

// inPath sets Path to the steps, and returns e.
func (e *Error) inPath(steps []step) *Error {
	var path strings.Builder
	for _, s := range steps {
		if s.isKey() {
			s.kind = stepField
		}
		path.WriteString(s.String())
	}
	e.Path = path.String()
	if e.Path == "" {
		e.Path = "."
	}
	return e
}
