package integration

import (
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/pprof"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type usage struct{ goroutines, descriptors, heapKiB int }

func currentUsage() usage {
	runtime.GC()
	runtime.GC() // which empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return usage{runtime.NumGoroutine(), len(must(os.ReadDir("/proc/self/fd"))), int(m.HeapAlloc >> 10)}
}

// crowd has so many clients come, some at a time. It holds all open together, or lets each go when it is done.
func crowd(t *testing.T, v visit, clients int, together bool) {
	ctx, random := within(t, 5*time.Minute), rand.New(rand.NewPCG(1, uint64(clients)))
	var arrived, left sync.WaitGroup
	arriving := make(chan struct{}, 20)
	arrived.Add(clients)
	for range clients {
		rude := random.IntN(4) == 0
		arriving <- struct{}{}
		left.Go(func() {
			leave, err := v(ctx, rude)
			<-arriving
			if arrived.Done(); together {
				arrived.Wait()
			}
			if assert.NoError(t, err); leave != nil {
				assert.NoError(t, leave())
			}
		})
	}
	left.Wait()
}

// Both ends are in this process, so a leak at either shows. The server stays up throughout.
func TestSoak(t *testing.T) {
	for name, start := range servers {
		t.Run(name, func(t *testing.T) {
			v, atOnce := start(t), 1000
			if name == "lazily on webrtc" { // whose every connection costs as much as ten of the others
				atOnce = 100
			}
			// A client whose goodbye was lost is held until it has been idle for some round trips, which under load are long.
			settled := func(within func(now usage) bool) (now usage) {
				for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(250 * time.Millisecond) {
					if now = currentUsage(); within(now) {
						return now
					} else if time.Now().After(deadline) {
						require.NoError(t, pprof.Lookup("goroutine").WriteTo(t.Output(), 1))
						return now
					}
				}
			}
			// A server makes its own goroutines once it runs, and so before its first client is served.
			leave := must(v(t.Context(), false))
			defer leave() //nolint:errcheck // it is only there to be counted
			idle := currentUsage()
			quiet := func(now usage) bool { return now.goroutines <= idle.goroutines && now.descriptors <= idle.descriptors }

			// The runtime keeps some memory for each goroutine, timer and map entry that there has ever been at once.
			crowd(t, v, atOnce, true)
			near := func(now usage) bool { return quiet(now) && now.heapKiB < idle.heapKiB+16<<10 }
			before := settled(near)
			require.True(t, near(before), "%+v at first, and %+v after all at once", idle, before)

			crowd(t, v, 1000, false)
			back := func(now usage) bool { return quiet(now) && now.heapKiB < before.heapKiB+100 }
			after := settled(back)
			t.Logf("%+v at first, %+v after all at once, and %+v after 1,000 more", idle, before, after)
			require.True(t, back(after))
		})
	}
}
