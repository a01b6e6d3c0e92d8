package lazily

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// makePrefix returns the start of every key that is under these segments. It ends in a slash.
func makePrefix(segments []string) (string, error) {
	if len(segments) == 0 {
		return "", errors.New("it has no segments")
	}
	for i, segment := range segments {
		if segment == "" {
			return "", fmt.Errorf("segment %d is empty", i+1)
		}
		if strings.Contains(segment, "/") {
			return "", fmt.Errorf("segment %d has a slash, and each segment is an argument of its own", i+1)
		}
	}

	path := strings.Join(segments, "/")
	if err := checkKey(path); err != nil {
		return "", err
	}
	return path + "/", nil
}

// prefixesOf iterates over the prefixes that a key is under: "a/" and "a/b/" for "a/b/c".
func prefixesOf(key string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range len(key) {
			if key[i] == '/' && !yield(key[:i+1]) {
				return
			}
		}
	}
}

// packedPrefixes is an ascending list of prefixes, kept as a string so that it can be interned.
// None of them starts with another.
type packedPrefixes string

// prefixEnd follows each packed prefix. It is a byte that UTF-8 never has.
const prefixEnd = "\xff"

// with returns p and a prefix together.
func (p packedPrefixes) with(prefix string) packedPrefixes {
	if p.covers(prefix) {
		return p
	}
	isCovered := func(other string) bool { return strings.HasPrefix(other, prefix) }
	list := slices.DeleteFunc(p.unpack(), isCovered)
	i, _ := slices.BinarySearch(list, prefix)
	list = slices.Insert(list, i, prefix)
	return packedPrefixes(strings.Join(list, prefixEnd) + prefixEnd)
}

// covers reports whether a key starts with one of the prefixes. It is a binary search.
func (p packedPrefixes) covers(key string) bool {
	rest := string(p)
	for rest != "" {
		start := strings.LastIndex(rest[:len(rest)/2], prefixEnd) + 1
		prefix, later, _ := strings.Cut(rest[start:], prefixEnd)
		if strings.HasPrefix(key, prefix) {
			return true
		}
		if key < prefix {
			rest = rest[:start]
		} else {
			rest = later
		}
	}
	return false
}

func (p packedPrefixes) unpack() []string {
	if p == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(string(p), prefixEnd), prefixEnd)
}
