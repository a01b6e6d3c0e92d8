//go:build !linux && !darwin

package graceful

// sendQueue knows nothing on this system, so a close succeeds only if the peer hangs up.
func sendQueue(uintptr) (n int, ok bool) {
	return 0, false
}
