package framing

// After returns what follows prefix, or nil if b does not start with it. So a parser can
// chain it, and look for nil once at the end. A constant of up to 16 bytes is compared inline.
func After(b []byte, prefix string) []byte {
	if len(b) < len(prefix) || string(b[:len(prefix)]) != prefix {
		return nil
	}
	return b[len(prefix):]
}
