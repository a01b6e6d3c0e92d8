package guard_test

import (
	"io"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
)

func culprit() error { panic("unlucky") }

type broken struct{}

func (broken) Read([]byte) (int, error)  { return 0, culprit() }
func (broken) Write([]byte) (int, error) { return 0, culprit() }

func TestAPanicBecomesAnErrorWithItsStack(t *testing.T) {
	_, valueErr := guard.Value("it", func() (int, error) { return 1, culprit() })
	_, readErr := guard.Reader("it", broken{}).Read(nil)
	_, writeErr := guard.Writer("it", broken{}).Write(nil)
	for _, err := range []error{guard.Call("it", culprit), guard.Isolate("it", culprit), valueErr, readErr, writeErr} {
		var crash *guard.PanicError
		require.ErrorAs(t, err, &crash)
		require.Equal(t, "it panicked: unlucky", crash.Summary())
		require.ErrorContains(t, err, "guard_test.culprit")
	}
}

func TestResultsPassThrough(t *testing.T) {
	n, err := guard.Value("it", func() (int, error) { return 7, io.EOF })
	require.Equal(t, 7, n)
	require.Equal(t, io.EOF, err)
	require.Equal(t, io.EOF, guard.Isolate("it", func() error { return io.EOF }))
	require.NoError(t, guard.Call("it", func() error { return nil }))
}

func TestIsolateOutlivesGoexit(t *testing.T) {
	err := guard.Isolate("it", func() error {
		runtime.Goexit()
		return nil
	})
	require.ErrorContains(t, err, "it ended its goroutine")
}

func TestCallAllocatesNothing(t *testing.T) {
	calls := 0
	require.Zero(t, testing.AllocsPerRun(10, func() {
		_ = guard.Call("it", func() error {
			calls++
			return nil
		})
	}))
}
