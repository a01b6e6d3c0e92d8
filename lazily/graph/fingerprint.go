package graph

import (
	"hash/maphash"
	"math"
	"reflect"
)

// A value that is modified in place, and then set, is compared with itself. A fingerprint
// from when the cell got it is what shows the change.

const (
	// quickSteps bounds the fingerprint that each Set takes, so that adding to a long list stays cheap.
	quickSteps = 128
	// thoroughSteps and maxFingerprintDepth bound any fingerprint, since a value may have cycles.
	thoroughSteps       = 1 << 24
	maxFingerprintDepth = 64
	// bytesPerStep is how much text counts as one step.
	bytesPerStep = 256
)

// A fingerprint is a hash of a value, with what its maps and slices hold.
type fingerprint struct {
	sum      uint64
	complete bool // The sum says nothing unless this is set.
}

// A fingerprinter is one walk over a value.
type fingerprinter struct {
	seed  maphash.Seed
	steps int // This many are left. It is negative once the walk has given up.
	// followPointers is for values that are plain data. Any other pointer may lead to
	// memory that another goroutine is changing.
	followPointers bool
}

// canShareMemory reports whether a copy of a value of type t can be changed through the original.
func canShareMemory(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Interface, reflect.Map, reflect.Pointer, reflect.Slice:
		return true
	case reflect.Array:
		return canShareMemory(t.Elem())
	case reflect.Struct:
		for i := range t.NumField() {
			if canShareMemory(t.Field(i).Type) {
				return true
			}
		}
	}
	return false
}

func (f *fingerprinter) take(v reflect.Value) fingerprint {
	sum := f.hash(v, 0)
	return fingerprint{sum: sum, complete: f.steps >= 0}
}

func (f *fingerprinter) mix(a, b uint64) uint64 { return maphash.Comparable(f.seed, [2]uint64{a, b}) }

// spend takes steps from those that are left, and reports whether there were enough.
func (f *fingerprinter) spend(steps int) bool {
	f.steps -= steps
	return f.steps >= 0
}

func (f *fingerprinter) hash(v reflect.Value, depth int) uint64 {
	if depth > maxFingerprintDepth {
		f.steps = -1
	}
	if ok := f.spend(1); !ok {
		return 0
	}

	switch {
	case v.CanInt():
		return uint64(v.Int())
	case v.CanUint():
		return v.Uint()
	case v.CanFloat():
		return math.Float64bits(v.Float())
	case v.CanComplex():
		return f.mix(math.Float64bits(real(v.Complex())), math.Float64bits(imag(v.Complex())))
	}

	switch v.Kind() {
	case reflect.Bool:
		return maphash.Comparable(f.seed, v.Bool())
	case reflect.String:
		if ok := f.spend(v.Len() / bytesPerStep); ok {
			return maphash.String(f.seed, v.String())
		}
	case reflect.Interface:
		return f.hash(v.Elem(), depth+1)
	case reflect.Pointer:
		// What an unexported field points to is its own package's business.
		if f.followPointers && v.CanInterface() {
			return f.hash(v.Elem(), depth+1)
		}
		return uint64(v.Pointer())
	case reflect.Array, reflect.Slice:
		return f.hashElements(v, depth+1)
	case reflect.Struct:
		return f.hashFields(v, depth+1)
	case reflect.Map:
		return f.hashEntries(v, depth+1)
	}
	return 0
}

func (f *fingerprinter) hashElements(v reflect.Value, depth int) uint64 {
	isBytes := v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8
	if isBytes {
		if ok := f.spend(v.Len() / bytesPerStep); !ok {
			return 0
		}
		return maphash.Bytes(f.seed, v.Bytes())
	}
	if ok := f.spend(v.Len()); !ok {
		return 0
	}

	var sum uint64
	for i := range v.Len() {
		sum = f.mix(sum, f.hash(v.Index(i), depth))
	}
	return sum
}

func (f *fingerprinter) hashFields(v reflect.Value, depth int) uint64 {
	var sum uint64
	for i := range v.NumField() {
		sum = f.mix(sum, f.hash(v.Field(i), depth))
	}
	return sum
}

// hashEntries adds the hashes of the entries up, since a map has no order.
func (f *fingerprinter) hashEntries(v reflect.Value, depth int) uint64 {
	if ok := f.spend(v.Len()); !ok {
		return 0
	}
	var sum uint64
	for entry := v.MapRange(); entry.Next(); {
		sum += f.mix(f.hash(entry.Key(), depth), f.hash(entry.Value(), depth))
	}
	return sum
}
