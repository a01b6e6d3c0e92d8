package wire

import (
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/printable"
)

// The draft's header cannot say how entities hang together across scopes, or
// which input a result answers. We say it in metadata, which other peers ignore.
const (
	// ReservedPrefix starts each key that is ours and not the application's.
	ReservedPrefix = "ps-"
	// KeyDocID holds a root's document ID.
	KeyDocID = "ps-doc-id"

	// KeyOwnership holds a root's OwnershipContext, in base64.
	KeyOwnership = "ps-ownership"
	// KeyClaim makes an empty root the redemption of a claim, given in 16 hex digits.
	KeyClaim = "ps-claim"

	keyScope       = "ps-scope"
	keyParentScope = "ps-parent-scope"
	keyReplyTo     = "ps-reply-to"
)

// Links are an entity's ties to others.
type Links struct {
	// IsParent marks an entity whose children will be in ChildScope.
	IsParent   bool
	ChildScope uint16
	// Parent has the ID 0 for a root. Its scope is known only if ParentScoped.
	Parent       Ref
	ParentScoped bool
	// ReplyTo is the receiver's entity that this one is a result of, or has the ID 0.
	ReplyTo Ref
}

// SetMetadata adds an entry to the header's metadata.
func (h Header) SetMetadata(key, value string) {
	if h.Metadata == nil {
		h.Metadata = make(map[string]string)
	}
	h.Metadata[key] = value
}

func (h Header) linkAt(key string) (text string, ok bool) {
	// An entry in the map came later, and so wins.
	if text, ok = h.Metadata[key]; !ok && key == h.link.key {
		return h.link.value, true
	}
	return text, ok
}

// Links reads those of [Basics].
func (h Header) Links() (l Links, fault *Error) {
	l.Parent.ID = h.GetParentId()
	if text, ok := h.linkAt(keyReplyTo); ok {
		scopeText, idText, _ := strings.Cut(text, "/")
		scope, scopeErr := strconv.ParseUint(scopeText, 10, 16)
		id, idErr := strconv.ParseUint(idText, 10, 32)
		if scopeErr != nil || idErr != nil || !ValidID(uint32(id)) {
			return l, Errorf(EntityInvalid, "%s is %s, not scope/entity", keyReplyTo, printable.Excerpt([]byte(text)))
		}
		l.ReplyTo = Ref{uint16(scope), uint32(id)}
	}
	if l.ChildScope, l.IsParent, fault = h.scopeAt(keyScope); fault != nil {
		return l, fault
	}
	l.Parent.Scope, l.ParentScoped, fault = h.scopeAt(keyParentScope)
	if l.ParentScoped && l.Parent.ID == 0 {
		fault = Errorf(ScopeInvalid, "%s is set, and parent_id is not", keyParentScope)
	}
	return l, fault
}

func (h Header) scopeAt(key string) (scope uint16, present bool, fault *Error) {
	text, ok := h.linkAt(key)
	if !ok {
		return 0, false, nil
	}
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, false, Errorf(ScopeInvalid, "%s is %s, not a number up to %d", key, printable.Excerpt([]byte(text)), MaxScope)
	}
	return uint16(n), true, nil
}
