package stage_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// A call is a handler that runs on a goroutine of its own, outside any connection.
type call struct {
	cancel context.CancelFunc
	done   chan struct{}
	out    strings.Builder
	header pipestream.Header
	err    error
}

// start returns once the handler, which runs in a synctest bubble, has returned or waits.
func start(t *testing.T, h pipestream.Handler, e *pipestream.Entity) *call {
	ctx, cancel := context.WithCancel(t.Context())
	c := &call{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(c.done)
		w := pipestream.NewResultWriter(&c.out)
		c.err = h.ServeEntity(ctx, w, e)
		c.header = w.Header
	}()
	synctest.Wait()
	return c
}

func text(payload string) *pipestream.Entity {
	return &pipestream.Entity{Body: strings.NewReader(payload), Size: int64(len(payload))}
}

// outcome returns the result, or else the first line of the error.
func (c *call) outcome() string {
	<-c.done
	if c.err != nil {
		line, _, _ := strings.Cut(c.err.Error(), "\n")
		return line
	}
	return c.out.String()
}

// A model takes a second for each batch, and makes capitals.
type model struct {
	mu            sync.Mutex
	batches       []string
	running, most int
}

func (m *model) run(_ context.Context, items []*stage.Item) error {
	m.count(1)
	defer m.count(-1)
	time.Sleep(time.Second)

	var batch string
	for _, item := range items {
		payload := read(item.Body)
		batch += payload
		if payload == "!" {
			item.Done(errors.New("no letter"))
			continue
		}
		item.Result.Header.ContentType = "text/upper"
		fmt.Fprint(item.Result, strings.ToUpper(payload))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.batches = append(m.batches, batch)
	return nil
}

func (m *model) count(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.running += n
	m.most = max(m.most, m.running)
}

func startEach(t *testing.T, h pipestream.Handler, letters string) (calls []*call) {
	for _, letter := range letters {
		calls = append(calls, start(t, h, text(string(letter))))
	}
	return calls
}

func outcomes(calls []*call) (all []string) {
	for _, c := range calls {
		all = append(all, c.outcome())
	}
	return all
}

func TestBatchEndsAtItsSizeItsBytesOrItsWait(t *testing.T) {
	for _, opts := range []*stage.BatchOptions{{Size: 3}, {Bytes: 3}} {
		synctest.Test(t, func(t *testing.T) {
			var m model
			calls := startEach(t, stage.Batch(m.run, opts), "a!cdefg")
			require.Equal(t, []string{"A", "no letter", "C", "D", "E", "F", "G"}, outcomes(calls))
			require.Equal(t, []string{"a!c", "def", "g"}, m.batches)
			require.Equal(t, "text/upper", calls[0].header.ContentType)
			require.Equal(t, 1, m.most)
		})
	}
}

func TestBatchFillsWhileTheWorkersAreBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m model
		h := stage.Batch(m.run, &stage.BatchOptions{Workers: 2})
		var calls []*call
		for _, letter := range "abcdef" {
			calls = append(calls, start(t, h, text(string(letter))))
			time.Sleep(100 * time.Millisecond)
		}
		require.Equal(t, "ABCDEF", strings.Join(outcomes(calls), ""))
		require.Equal(t, []string{"a", "b", "cdef"}, m.batches)
		require.Equal(t, 2, m.most)
	})
}

func TestBatchMatesOutliveEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m model
		h := stage.Batch(m.run, &stage.BatchOptions{Size: 3})
		corrupt := start(t, h, &pipestream.Entity{Body: iotest.ErrReader(pipestream.CodeIntegrity)})
		began := time.Now()
		calls := startEach(t, h, "abcdefgh")
		time.Sleep(time.Second / 2)

		// These are the leaders of a batch that runs, of one that is full, and of one whose wait is over.
		for _, i := range []int{2, 5, 6} {
			calls[i].cancel()
			require.Equal(t, "context canceled", calls[i].outcome())
		}
		require.Equal(t, time.Second/2, time.Since(began), "none has waited for its batch")
		require.Equal(t, "ABDEH", strings.ReplaceAll(strings.Join(outcomes(calls), ""), "context canceled", ""))
		require.ElementsMatch(t, []string{"abc", "de", "h"}, m.batches)
		require.ErrorIs(t, corrupt.err, pipestream.CodeIntegrity)
	})
}

func TestBatchIsCancelledWithItsLastPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ended atomic.Bool
		h := stage.Batch(func(ctx context.Context, items []*stage.Item) error {
			fmt.Fprint(items[0].Result, "early")
			items[0].Done(nil)
			<-ctx.Done()
			ended.Store(true)
			assert.Error(t, items[1].Context().Err())
			assert.Equal(t, "b", read(items[1].Body))
			return ctx.Err()
		}, &stage.BatchOptions{Size: 3})
		calls := startEach(t, h, "abc")
		require.Equal(t, "early", calls[0].outcome())
		for _, c := range calls[1:] {
			require.False(t, ended.Load())
			c.cancel()
			synctest.Wait()
		}
		require.True(t, ended.Load())
	})
}

func TestACrashFailsWhatIsLeftOfOneBatch(t *testing.T) {
	for want, crash := range map[string]func() error{
		"the batch's function panicked: oops":      func() error { panic("oops") },
		"the batch's function ended its goroutine": func() error { runtime.Goexit(); return nil },
		"oops": func() error { return errors.New("oops") },
	} {
		synctest.Test(t, func(t *testing.T) {
			h := stage.Batch(func(_ context.Context, items []*stage.Item) error {
				for _, item := range items {
					payload := read(item.Body)
					if payload == "!" {
						return crash()
					}
					fmt.Fprint(item.Result, payload)
					item.Done(nil)
				}
				return nil
			}, &stage.BatchOptions{Size: 3})
			require.Equal(t, []string{"a", want, want, "d", "e"}, outcomes(startEach(t, h, "a!cde")))
		})
	}
}

func TestARetriedPartIsABatchOfItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m model
		h := stage.Batch(m.run, nil)
		retried := text("b")
		retried.Retries = 1
		outcomes([]*call{start(t, h, text("a")), start(t, h, retried), start(t, h, text("c"))})
		require.Equal(t, []string{"b", "ac"}, m.batches)
	})
}

func TestYieldInABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := stage.Batch(func(_ context.Context, items []*stage.Item) error {
			for _, item := range items {
				payload := read(item.Body)
				if item.Resumed == nil {
					item.Done(&pipestream.Yield{After: time.Minute, At: pipestream.StoppingPoint{State: []byte(payload)}})
					continue
				}
				fmt.Fprintf(item.Result, "%s%s", payload, item.Resumed.State)
			}
			return nil
		}, nil)
		stream := &pipestream.Entity{Body: io.MultiReader(strings.NewReader("a")), Size: -1}
		require.Equal(t, "aa", start(t, h, stream).outcome())
	})
}
