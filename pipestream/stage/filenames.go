package stage

import (
	"fmt"
	"hash/maphash"
	"io/fs"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"
)

// localName cleans a member's name, and reports whether it stays inside its archive.
func localName(name string) (string, bool) {
	name = escapeName(name)
	name = strings.ReplaceAll(name, `\`, "/")
	name = strings.TrimLeft(name, "/")
	name = path.Clean(name)
	isLocal := name != "." && fs.ValidPath(name) && !strings.ContainsRune(name, 0)
	return name, isLocal
}

// escapeName makes a name valid UTF-8. Each byte that is not becomes %XX, which keeps different bytes apart.
func escapeName(name string) string {
	if utf8.ValidString(name) {
		return name
	}

	var b strings.Builder
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&b, "%%%02X", name[0])
		} else {
			b.WriteString(name[:size])
		}
		name = name[size:]
	}
	return b.String()
}

// A nameSet keeps apart the stored names that cleaning or decoding would make one, as
// it does a/b and a\b. It holds hashes, so a long name takes no more than a short one.
// The zero value is empty.
type nameSet struct {
	seeds [2]maphash.Seed
	// rivals counts, for each name that has been given, the other origins that wanted it.
	rivals map[nameHash]int
	// numbers has, for each origin, the number that its name was given. That is 1 for none.
	numbers map[nameHash]int
}

type nameHash [2]uint64

// claim returns name, unless a file of another origin has it. Then it adds a number, as in "report~2.pdf".
func (s *nameSet) claim(name, origin string) string {
	if s.numbers == nil {
		s.seeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
		s.rivals = make(map[nameHash]int)
		s.numbers = make(map[nameHash]int)
	}
	// One stored name can be decoded in two ways, so the name is a part of the origin.
	from := s.hash(name + "\x00" + origin)
	if number, ok := s.numbers[from]; ok {
		return numbered(name, number)
	}

	wanted := s.hash(name)
	given := name
	for s.has(given) {
		s.rivals[wanted]++
		given = numbered(name, s.rivals[wanted]+1)
	}
	s.numbers[from] = s.rivals[wanted] + 1
	s.rivals[s.hash(given)] = 0
	return given
}

func (s *nameSet) has(name string) bool {
	_, ok := s.rivals[s.hash(name)]
	return ok
}

func (s *nameSet) hash(text string) nameHash {
	return nameHash{maphash.String(s.seeds[0], text), maphash.String(s.seeds[1], text)}
}

// numbered puts a number above 1 before the extensions of name, which say what type the file has.
func numbered(name string, number int) string {
	if number == 1 {
		return name
	}
	ext := path.Ext(name)
	if inner := path.Ext(strings.TrimSuffix(name, ext)); strings.EqualFold(inner, ".tar") {
		ext = inner + ext
	}
	return strings.TrimSuffix(name, ext) + "~" + strconv.Itoa(number) + ext
}
