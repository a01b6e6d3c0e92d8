package wire

import (
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/printable"
)

// The draft's header cannot say how entities hang together across scopes, or
// which input a result answers. We say both in metadata, which other peers ignore.
const (
	// ReservedPrefix starts each key that is ours and not the application's.
	ReservedPrefix = "ps-"
	// KeyDocID holds a root's document ID.
	KeyDocID = "ps-doc-id"
	// KeyOwnership holds a root's OwnershipContext, in base64.
	KeyOwnership = "ps-ownership"
	// KeyClaim makes an empty root the redemption of a claim, given in 16 hex digits.
	KeyClaim = "ps-claim"
	// KeyPlace holds where the entity lies in its document, as package place encodes it.
	KeyPlace = "ps-place"
	// KeyRetries holds how many attempts at the entity have failed, and says that
	// its originator makes the policy's retries.
	KeyRetries = "ps-retries"

	keyScope       = "ps-scope"        // Links.ChildScope
	keyParentScope = "ps-parent-scope" // Links.Parent.Scope
	keyReplyTo     = "ps-reply-to"     // Links.ReplyTo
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

// Links returns the links that the header has, as [Basics.Append] writes them.
// With a fault, it returns those that it had read by then.
func (h Header) Links() (Links, *Error) {
	var links Links
	links.Parent.ID = h.GetParentId()

	if text, ok := h.metadata(keyReplyTo); ok {
		ref, ok := parseRef(text)
		if !ok {
			return links, Errorf(EntityInvalid, "%s is %s, not scope/entity", keyReplyTo, printable.Excerpt([]byte(text)))
		}
		links.ReplyTo = ref
	}

	if text, ok := h.metadata(keyScope); ok {
		scope, fault := parseScope(keyScope, text)
		if fault != nil {
			return links, fault
		}
		links.IsParent = true
		links.ChildScope = scope
	}

	if text, ok := h.metadata(keyParentScope); ok {
		scope, fault := parseScope(keyParentScope, text)
		if fault != nil {
			return links, fault
		}
		links.Parent.Scope = scope
		links.ParentScoped = true
		if links.Parent.ID == 0 {
			return links, Errorf(ScopeInvalid, "%s is set, and parent_id is not", keyParentScope)
		}
	}
	return links, nil
}

// parseRef is the inverse of Ref.String. It accepts only a valid entity ID.
func parseRef(text string) (Ref, bool) {
	scopeText, idText, _ := strings.Cut(text, "/")
	scope, err := strconv.ParseUint(scopeText, 10, 16)
	if err != nil {
		return Ref{}, false
	}
	id, err := strconv.ParseUint(idText, 10, 32)
	if err != nil || !ValidID(uint32(id)) {
		return Ref{}, false
	}
	return Ref{Scope: uint16(scope), ID: uint32(id)}, true
}

// parseScope reads the scope ID that the metadata has under key.
func parseScope(key, text string) (uint16, *Error) {
	scope, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, Errorf(ScopeInvalid, "%s is %s, not a number up to %d", key, printable.Excerpt([]byte(text)), MaxScope)
	}
	return uint16(scope), nil
}
