package wire

import "strconv"

const (
	// MaxID is the highest entity ID. After it comes 1.
	MaxID = 0xFFFFFFFC
	// MaxScope is the highest scope ID.
	MaxScope = 0xFFFF
	// MaxDepth is the depth of the deepest scope.
	MaxDepth = 7
	// ConnectionLevel is the entity ID of a heartbeat.
	ConnectionLevel = 0xFFFFFFFF
)

// ValidID reports whether id can name an entity.
func ValidID(id uint32) bool {
	return id >= 1 && id <= MaxID
}

// A Ref names an entity among those of one originator.
type Ref struct {
	Scope uint16
	ID    uint32
}

// String returns the form "scope/entity", which is also that of a link in a header.
func (r Ref) String() string {
	return strconv.Itoa(int(r.Scope)) + "/" + strconv.FormatUint(uint64(r.ID), 10)
}
