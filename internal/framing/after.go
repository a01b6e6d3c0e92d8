package framing

// After returns what follows prefix in b, or nil if b does not start with prefix.
// A parser can therefore chain calls, and test for nil once at the end.
// The compiler compares a constant prefix of up to 16 bytes inline.
func After(b []byte, prefix string) []byte {
	if len(b) < len(prefix) || string(b[:len(prefix)]) != prefix {
		return nil
	}
	return b[len(prefix):]
}
