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
func ValidID(id uint32) bool { return id >= 1 && id <= MaxID }

// A Ref names an entity among those of one originator.
type Ref struct {
	Scope uint16
	ID    uint32
}

func (r Ref) String() string {
	return strconv.Itoa(int(r.Scope)) + "/" + strconv.FormatUint(uint64(r.ID), 10)
}

// CheckScope judges a scope ID, which a Protobuf field lets have 32 bits.
func (l Limits) CheckScope(scope uint32) *Error {
	if scope > MaxScope {
		return Errorf(ScopeInvalid, "scope %d is above %d", scope, MaxScope)
	}
	if scope != 0 {
		return l.Need(1, "a scope other than 0")
	}
	return nil
}
