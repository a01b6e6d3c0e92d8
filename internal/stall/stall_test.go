package stall_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/stall"
)

var errStalled = errors.New("stalled")

// A slowWriter takes a second for each kilobyte.
type slowWriter struct{}

func (slowWriter) Write(p []byte) (int, error) {
	time.Sleep(time.Duration(len(p)>>10) * time.Second)
	return len(p), nil
}

func TestSlowIsNotStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, watchdog := stall.Watch(t.Context(), 100*time.Second, errStalled)
		defer watchdog.Release()
		w := &stall.Writer{Ctx: ctx, Dst: slowWriter{}}
		for _, watched := range []bool{true, false} {
			if watched {
				watchdog.Start()
			}
			_, err := w.Write(make([]byte, 1<<20))
			require.NoError(t, err)
			watchdog.Stop()
			time.Sleep(time.Hour)
			require.NoError(t, ctx.Err())
		}
		watchdog.Start()
		<-ctx.Done()
		require.Equal(t, errStalled, context.Cause(ctx))
	})
}

func TestInterruptedReadLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		src, dst := io.Pipe()
		defer src.Close()
		r := stall.NewReader(src)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		r.Ctx = ctx
		_, err := r.Read(make([]byte, 10))
		require.Equal(t, context.DeadlineExceeded, err)

		_, err = io.WriteString(dst, "abc")
		require.NoError(t, err)
		r.Ctx = t.Context()
		for _, want := range "abc" {
			var b [1]byte
			_, err := r.Read(b[:])
			require.NoError(t, err)
			require.EqualValues(t, want, b[0])
		}
		time.AfterFunc(time.Second, r.Interrupt)
		_, err = r.Read(make([]byte, 10))
		require.Equal(t, net.ErrClosed, err)
	})
}

type panicking struct{}

func (panicking) Read([]byte) (int, error) { panic("in Read") }

func (panicking) Unacknowledged() (int, bool) { panic("in Unacknowledged") }

func TestPanicsBecomeErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := stall.NewReader(panicking{})
		r.Ctx = t.Context()
		_, err := r.Read(make([]byte, 1))
		require.ErrorAs(t, err, new(*guard.PanicError))

		ctx, watchdog := stall.WatchWrites(t.Context(), panicking{}, time.Second, errStalled)
		watchdog.Start()
		err = stall.Abortable(ctx, func() { panic("in Close") }, func() error {
			time.Sleep(time.Minute)
			return nil
		})
		require.ErrorContains(t, err, "in Unacknowledged")
		require.ErrorContains(t, err, "in Close")
	})
}

// A shrinking backlog is a connection whose peer acknowledges a byte a second until a given time.
type shrinking struct{ until time.Time }

func (s shrinking) Unacknowledged() (int, bool) {
	return 1 + int(max(time.Until(s.until), 0)/time.Second), true
}

func TestAcknowledgementsKeepABlockedWriteAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		ctx, watchdog := stall.WatchWrites(t.Context(), shrinking{start.Add(time.Minute)}, 8*time.Second, io.ErrNoProgress)
		defer watchdog.Release()
		watchdog.Start()
		<-ctx.Done()
		require.Equal(t, 68*time.Second, time.Since(start))
	})
}
