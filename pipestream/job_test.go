package pipestream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// A logbook keeps the lines of a log as they are given to a slog.Handler, without any quoting.
type logbook struct {
	mu    sync.Mutex
	lines []string
}

func (*logbook) Enabled(context.Context, slog.Level) bool { return true }
func (l *logbook) WithAttrs([]slog.Attr) slog.Handler     { return l }
func (l *logbook) WithGroup(string) slog.Handler          { return l }

func (l *logbook) Handle(_ context.Context, r slog.Record) error {
	line := r.Message
	for attr := range r.Attrs {
		line += " " + attr.String()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, line)
	return nil
}

func (l *logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "\n")
}

func TestAPermanentErrorIsNeitherRetriedNorDeferred(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{Handler: HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
			if e.Metadata["do"] == "defer" && e.Claim == 0 {
				return &Deferral{}
			}
			return fmt.Errorf("page 2: %w", Permanent(io.ErrUnexpectedEOF))
		})}
		conn, _ := connectSimulated(t, s, nil)
		for action, want := range map[Action]Status{Retry: 0, Defer: 0, Skip: StatusSkipped} {
			_, err := process(t, conn, Header{Policy: &Policy{OnFailure: action}}, text("x"))
			require.ErrorIs(t, err, ErrPermanent)
			require.Equal(t, want, faultOf(t, err).Status)
		}
		require.Zero(t, s.Stats().Attempts)

		// A redemption says so too, and loses nothing.
		_, err := process(t, conn, do("defer"), text("x"))
		claim := faultOf(t, err).Claim.ID
		_, err = conn.Redeem(t.Context(), nil, claim)
		require.ErrorIs(t, err, ErrPermanent)
		_, err = conn.Query(t.Context(), claim)
		require.NoError(t, err)
	})
}

func TestRetriesBackOffUpToTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts := make(chan time.Time, 10)
		conn, _ := connectSimulated(t, &Server{Handler: HandlerFunc(func(context.Context, *ResultWriter, *Entity) error {
			attempts <- time.Now()
			return io.ErrClosedPipe
		})}, nil)
		policy := &Policy{OnFailure: Retry, Retries: 5, RetryDelay: time.Second, MaxRetryDelay: 10 * time.Second}
		_, err := conn.Process(t.Context(), nil, Header{Policy: policy}, text("x"))
		require.ErrorIs(t, err, CodeHandlerFailed)

		require.Len(t, attempts, 6)
		last := <-attempts
		for _, least := range []float64{1, 2, 4, 5, 5} {
			next := <-attempts
			require.InDelta(t, 1.5*least, next.Sub(last).Seconds(), least/2)
			last = next
		}
	})
}

func TestLogsAndStatusesNameTheDocumentThePathAndTheCauseOfARetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var processorLog, senderLog logbook
		changes := make(chan StatusChange, 100)
		watching := func(log *logbook) *Options {
			return &Options{Logger: slog.New(log), OnStatus: func(c StatusChange) { changes <- c }}
		}
		conn, _ := connectSimulated(t, &Server{Options: watching(&processorLog), Handler: HandlerFunc(
			func(_ context.Context, _ *ResultWriter, e *Entity) error {
				return fmt.Errorf("out of\x1b[2Jmemory %d", e.Retries)
			})}, watching(&senderLog))

		root := must(conn.Dehydrate(t.Context(), Header{DocID: "book", Policy: &Policy{OnFailure: Retry, Retries: 1}}, nil))
		file := must(root.Dehydrate(t.Context(), Header{Metadata: map[string]string{"path": "a\nb.txt"}}))
		require.NoError(t, file.Send(t.Context(), Header{}, text("x")))
		file.Seal()
		root.Seal()
		require.Contains(t, gathered(t, root), "!")
		synctest.Wait()

		const names, cause = `doc=book path=a\nb.txt `, `PIPESTREAM_HANDLER_FAILED: out of\x1b[2Jmemory `
		require.Equal(t, "pipestream: attempt failed, and is retried "+names+"attempt=1 wait=1s error=pipestream: entity 3/1: "+cause+"0\n"+
			"pipestream: entity failed "+names+"error=pipestream: entity 3/1: "+cause+"1", processorLog.String())
		require.Equal(t, "pipestream: the peer retries an entity "+names+"error=pipestream: entity 3/1: the peer reports "+cause+"0", senderLog.String())

		var retrying int
		for range len(changes) {
			c := <-changes
			require.Equal(t, "book", c.DocID)
			require.Equal(t, c.Status == StatusRetrying, c.Cause != nil)
			if c.Status == StatusRetrying {
				retrying++
				require.Equal(t, "a\nb.txt", c.Path)
				require.ErrorContains(t, c.Cause, cause+"0")
				require.NoError(t, c.Err, "that is for a final status")
			}
		}
		require.Equal(t, 2, retrying, "one at each end")
	})
}

func TestTheLogTellsOfHandlersThatCannotBeUsed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logbook
		s := &Server{Options: &Options{MaxHandlers: 500, MaxInFlight: 10, Logger: slog.New(&log)}, Handler: HandlerFunc(
			func(context.Context, *ResultWriter, *Entity) error {
				time.Sleep(time.Minute)
				return nil
			})}
		conn, _ := connectSimulated(t, s, nil)
		_, err := process(t, conn, Header{DocID: "book", Policy: &Policy{Timeout: time.Second}}, text("x"))
		require.ErrorIs(t, err, CodeTimedOut)
		time.Sleep(time.Minute)
		require.Contains(t, log.String(), "handlers=500 raise=Options.MaxInFlight")
		require.Contains(t, log.String(), "a handler ignores its context, and keeps its slot doc=book")
	})
}

func TestAResultHasTheHeaderThatItsHandlerLeft(t *testing.T) {
	for _, serverLimit := range []int{0, 1} {
		s := &Server{MaxHandlers: serverLimit, Options: &Options{PartSize: 1000}, Handler: HandlerFunc(
			func(ctx context.Context, w *ResultWriter, e *Entity) error {
				w.Header = Header{DocID: "early", Metadata: map[string]string{"when": "early"}}
				err := echo(ctx, w, e)
				switch e.Metadata["do"] {
				case "edit":
					w.Header.Metadata["when"] = "late"
				case "clear":
					w.Header = Header{}
				case "spoil":
					w.Header.ContentType = "\xff"
				}
				return err
			})}
		conn := connect(t, s, nil)
		for _, size := range []int{1, 1000, 1001, 5000} {
			for order, want := range map[string]Header{
				"keep":  {DocID: "early", Metadata: map[string]string{"when": "early"}},
				"edit":  {DocID: "early", Metadata: map[string]string{"when": "late"}},
				"clear": {},
			} {
				var result strings.Builder
				got, err := conn.Process(t.Context(), &result, do(order), text(noise(size)))
				require.NoError(t, err)
				require.Equal(t, want, got, "%s at %d bytes", order, size)
				require.Equal(t, noise(size), result.String())
			}
			_, err := process(t, conn, do("spoil"), text(noise(size)))
			require.ErrorIs(t, err, CodeEntityInvalid)
		}
		requireIdle(t, s, conn)
	}
}

func TestStatsCountBytesAndHandlerTimeOfClosedConnectionsToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{Options: &Options{PartSize: 1000}, Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
			time.Sleep(time.Second)
			if e.Retries == 0 {
				return errors.New("not yet")
			}
			_, err := io.WriteString(w, noise(2500))
			return err
		})}
		dial := simulatedDialer(t, s)
		for range 2 {
			conn := dial(nil)
			_, err := process(t, conn, Header{Policy: &Policy{OnFailure: Retry, RetryDelay: 10 * time.Second}}, text(noise(70_000)))
			require.NoError(t, err)
			require.NoError(t, conn.Shutdown(t.Context()))
			require.EqualValues(t, 70_000, conn.Stats().BytesSent)
			require.EqualValues(t, 2500, conn.Stats().BytesReceived)
		}
		require.NoError(t, s.Close())
		stats := s.Stats()
		require.EqualValues(t, 140_000, stats.BytesReceived)
		require.EqualValues(t, 5000, stats.BytesSent)
		require.Equal(t, 4*time.Second, stats.HandlerTime, "the wait for a retry does not count")
	})
}

func TestAnEntityKeepsItsNameIfItsHandlerChangesTheMetadata(t *testing.T) {
	var log logbook
	conn := connect(t, &Server{Options: &Options{Logger: slog.New(&log)}, Handler: HandlerFunc(
		func(_ context.Context, _ *ResultWriter, e *Entity) error {
			clear(e.Metadata)
			return io.ErrClosedPipe
		})}, nil)
	_, err := process(t, conn, Header{Metadata: map[string]string{"path": "a.txt"}}, text("x"))
	require.ErrorIs(t, err, CodeHandlerFailed)
	eventually(t, func() bool { return strings.Contains(log.String(), "path=a.txt") })
}
