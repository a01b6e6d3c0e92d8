package lazily

import (
	"fmt"

	"github.com/triwire/triwire/internal/guard"
)

// These are names under which a panic is reported.
const (
	connectionCode = "the connection" // This covers the methods of a connection, and a Dialer.
	onMessageCode  = "Options.OnMessage"
)

// call runs code of the application's, which name describes. It returns the error of f, or one
// that wraps a *guard.PanicError. No such error is ever sent to a peer.
//
// A runtime.Goexit is logged and passes through, so each goroutine that others wait for
// starts with guard.Run.
func (o *Options) call(name string, f func() error) error {
	var err error
	guard.Run(name,
		func() { err = f() },
		func(crash *guard.PanicError) { err = o.reportCrash(crash) })
	return err
}

// reportCrash logs a panic, since the work that it fails may have nobody to tell, and returns it as an error.
func (o *Options) reportCrash(crash *guard.PanicError) error {
	o.Logger.Error("lazily: panic", "in", crash.Name, "value", crash.Value, "stack", string(crash.Stack))
	return fmt.Errorf("lazily: %w", crash)
}
