package fifo

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestAMutexIsGrantedInOrderToThoseWhoStillWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMutex()
		require.True(t, m.TryLock())
		require.False(t, m.TryLock())

		impatient, giveUp := context.WithCancel(t.Context())
		var order []int
		for i, ctx := range []context.Context{t.Context(), impatient, t.Context(), t.Context()} {
			go func() {
				if m.Lock(ctx) == nil {
					order = append(order, i)
					m.Unlock()
				}
			}()
			synctest.Wait()
		}
		giveUp()
		synctest.Wait()
		m.Unlock()
		require.NoError(t, m.Lock(t.Context()))
		require.Equal(t, []int{0, 2, 3}, order)
	})
}
