package crew

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// The bubble fails the test if a goroutine is left at its end.
func TestGoroutinesAreUsedAgainAndLetGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c Crew
		idle := func() int {
			synctest.Wait()
			c.mu.Lock()
			defer c.mu.Unlock()
			return len(c.idle)
		}
		gate := make(chan struct{})
		for range 2 {
			for range 5 {
				c.Go(func() { gate <- struct{}{} })
			}
			require.Zero(t, idle())
			for range 5 {
				<-gate
			}
			require.Equal(t, 5, idle())
		}
		c.Go(runtime.Goexit)
		require.Equal(t, 4, idle())
		time.Sleep(idleFor)
		require.Zero(t, idle())

		c.Go(func() {})
		c.Go(func() { gate <- struct{}{} })
		c.Close()
		c.Go(func() { gate <- struct{}{} })
		<-gate
		<-gate
		require.Zero(t, idle())
	})
}
