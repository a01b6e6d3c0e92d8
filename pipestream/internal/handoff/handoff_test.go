package handoff

import (
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachItemIsHandledThoughOthersBlockOrExit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const items = 3000
		var calls int // which the race detector watches
		var handled [items]atomic.Int32
		gate := make(chan struct{})
		defer close(gate)
		Start(func() (int, bool) {
			calls++
			assert.LessOrEqual(t, calls, items+1, "a call after the end")
			return calls - 1, calls <= items
		}, func(item int) {
			switch handled[item].Add(1); item % 10 {
			case 0, 1:
				<-gate
			case 5:
				runtime.Goexit()
			}
		})
		synctest.Wait()
		for item := range handled {
			require.EqualValues(t, 1, handled[item].Load(), item)
		}
	})
}
