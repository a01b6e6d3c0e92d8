package pipestream

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

const (
	uriScheme     = "pipestream://"
	maxSessionLen = 128
	digits        = "0123456789"
	unreserved    = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" + digits + "-._~"
)

// A URI names a processor, a session on it, and optionally a scope and an entity:
//
//	pipestream://host[:port]/session[/scope.scope...][/entity]
//
// Scopes are decimal and the entity is hexadecimal.
type URI struct {
	// Host is a name or an IP address, without brackets.
	Host string
	// Port is 0 if the URI has none. There is no default port.
	Port uint16
	// Session is for the application: 1 to 128 letters, digits and "-._~".
	Session string
	// Scopes is the path down from the root scope, and is empty for the root.
	Scopes []uint16
	// Entity is 0 if the URI names none.
	Entity uint32
}

// A URIError reports text that is not a usable PipeStream URI.
type URIError struct {
	URI    string
	Reason string
}

func (e *URIError) Error() string { return fmt.Sprintf("pipestream: URI %q: %s", e.URI, e.Reason) }

// ParseURI parses a URI. A lone segment after the session is a scope path if it
// has only digits and dots, and otherwise an entity of the root scope.
func ParseURI(text string) (URI, error) {
	var u URI
	if err := u.parse(text); err != nil {
		return URI{}, &URIError{URI: text, Reason: err.Error()}
	}
	return u, nil
}

func (u *URI) parse(text string) error {
	if len(text) < len(uriScheme) || !strings.EqualFold(text[:len(uriScheme)], uriScheme) {
		return errors.New("it must start with " + uriScheme)
	}
	segments := strings.Split(text[len(uriScheme):], "/")
	if err := u.parseAuthority(segments[0]); err != nil {
		return err
	}
	if len(segments) < 2 || !validSession(segments[1]) {
		return fmt.Errorf(`a session must follow the host, as in %shost:4433/job-1: up to %d letters, digits and "-._~"`, uriScheme, maxSessionLen)
	}
	u.Session = segments[1]

	rest := segments[2:]
	switch len(rest) {
	case 0:
		return nil
	case 1:
		if consistsOf(rest[0], digits+".") {
			return u.parseScopes(rest[0])
		}
		return u.parseEntity(rest[0])
	case 2:
		if err := u.parseScopes(rest[0]); err != nil {
			return err
		}
		return u.parseEntity(rest[1])
	default:
		return errors.New("only a scope path and an entity may follow the session")
	}
}

func validSession(session string) bool {
	return consistsOf(session, unreserved) && len(session) <= maxSessionLen
}

func (u *URI) parseAuthority(text string) error {
	host := text
	if colon := strings.LastIndexByte(text, ':'); colon > strings.LastIndexByte(text, ']') {
		port, err := strconv.ParseUint(text[colon+1:], 10, 16)
		if err != nil || port == 0 {
			return errors.New("the port must be a number from 1 to 65535")
		}
		host = text[:colon]
		u.Port = uint16(port)
	}

	valid := consistsOf(host, unreserved)
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
		addr, err := netip.ParseAddr(host)
		valid = err == nil && addr.Is6() && addr.Zone() == ""
	}
	if !valid {
		return errors.New("the host must be a name, an IPv4 address, or an IPv6 address in brackets")
	}
	u.Host = host
	return nil
}

func (u *URI) parseScopes(text string) error {
	if text == "0" {
		return nil
	}
	for scope := range strings.SplitSeq(text, ".") {
		id, err := strconv.ParseUint(scope, 10, 16)
		if err != nil || scope[0] == '0' || len(u.Scopes) == wire.MaxDepth {
			return fmt.Errorf("a scope path is 0, or up to %d numbers from 1 to %d with dots between", wire.MaxDepth, wire.MaxScope)
		}
		u.Scopes = append(u.Scopes, uint16(id))
	}
	return nil
}

func (u *URI) parseEntity(text string) error {
	id, err := strconv.ParseUint(text, 16, 32)
	if err != nil || len(text) > 8 || !wire.ValidID(uint32(id)) {
		return fmt.Errorf("an entity is up to 8 hex digits, from 1 to %x", uint32(wire.MaxID))
	}
	u.Entity = uint32(id)
	return nil
}

// consistsOf reports whether s has at least one character, and only those of set.
func consistsOf(s, set string) bool {
	return s != "" && strings.Trim(s, set) == ""
}

// String returns the URI in a form that [ParseURI] reads back as the same.
func (u URI) String() string {
	var b strings.Builder
	b.WriteString(uriScheme)
	if strings.Contains(u.Host, ":") {
		b.WriteString("[" + u.Host + "]")
	} else {
		b.WriteString(u.Host)
	}
	if u.Port != 0 {
		fmt.Fprintf(&b, ":%d", u.Port)
	}
	b.WriteString("/" + u.Session)

	separator := '/'
	for _, scope := range u.Scopes {
		fmt.Fprintf(&b, "%c%d", separator, scope)
		separator = '.'
	}
	if u.Entity != 0 {
		// The root scope is spelled out, or an entity of only digits would read as a scope.
		if len(u.Scopes) == 0 {
			b.WriteString("/0")
		}
		fmt.Fprintf(&b, "/%x", u.Entity)
	}
	return b.String()
}
