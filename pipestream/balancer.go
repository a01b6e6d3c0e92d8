package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wait"
)

// A balancer keeps a Pool's members connected, and is the carrier of the Pool's trees.
// Its mutex guards those trees too. No connection's mutex is taken while it is held.
type balancer struct {
	tlsConf   *tls.Config
	opts      Options
	documents *documentSet
	statuses  *statusQueue

	ctx    context.Context // ends when the Pool is closed
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup // has a goroutine for each member and each delivery

	blocked atomic.Int64 // counts the leaves that wait for room

	mu           sync.Mutex // guards the fields below, the members and the documents
	waiters      *wait.Set
	senders      wait.Queue  // wait for a processor with room
	pieceSenders wait.Queue  // wait for room at one that can be told a leaf's place
	movers       wait.Queue  // wait for room to send a leaf again
	starters     wait.Queue  // has DialPool, while it waits for the first members
	wakeTimer    *time.Timer // wakes the senders for a probe, or once the Pool has been down for too long
	members      []*member
	downSince    time.Time // is when the last processor was lost, or zero while there is one
	past         Stats     // of connections that have ended, and of the Pool's own retries
	notices      []notice  // are logged when the mutex is released
}

// A notice is a line for the log about a member.
type notice struct {
	level   slog.Level
	message string
	uri     string
	err     error
}

func (b *balancer) noticeLocked(level slog.Level, message string, m *member, err error) {
	b.notices = append(b.notices, notice{level: level, message: message, uri: m.uri, err: err})
}

func (b *balancer) log(n notice) {
	attrs := []slog.Attr{slog.String("uri", n.uri)}
	if n.err != nil {
		attrs = append(attrs, slog.Any("error", n.err))
	}
	b.opts.Logger.LogAttrs(context.Background(), n.level, n.message, attrs...)
}

func newBalancer(tlsConf *tls.Config, opts Options) *balancer {
	b := &balancer{tlsConf: tlsConf, opts: opts, downSince: time.Now()}
	b.ctx, b.cancel = context.WithCancelCause(context.Background())
	b.statuses = &statusQueue{onStatus: opts.OnStatus, log: opts.Logger}
	b.waiters = wait.NewSet(b)
	b.documents = newDocumentSet(b, b, b.waiters, newPayloadStore(&b.opts), &b.opts, b.opts.offer())
	return b
}

// Lock takes the mutex for a change, which has to end with FlushAndUnlock.
func (b *balancer) Lock() { b.mu.Lock() }

// FlushAndUnlock lets the waiters have what the change has freed, and releases the mutex.
func (b *balancer) FlushAndUnlock() {
	b.waiters.SignalLocked(&b.senders)
	b.waiters.SignalLocked(&b.pieceSenders)
	b.waiters.SignalLocked(&b.movers)
	b.waiters.SignalLocked(&b.starters)
	b.waiters.RetryLocked()
	notices := b.notices
	b.notices = nil
	b.mu.Unlock()

	for _, n := range notices {
		b.log(n)
	}
}

// update calls f between Lock and FlushAndUnlock.
func (b *balancer) update(f func()) {
	b.Lock()
	defer b.FlushAndUnlock()
	f()
}

// settleWait is how long a new Pool that has one processor waits for the others,
// so that the first to answer does not get all of a short document.
const settleWait = 500 * time.Millisecond

// start adds the first members, and waits until one is connected or all have failed.
func (b *balancer) start(ctx context.Context, uris []string) error {
	for _, uri := range uris {
		if err := b.add(uri); err != nil {
			return err
		}
	}

	var dialErr error
	err := b.waiters.Wait(ctx, nil, func() *wait.Queue {
		if b.downSince.IsZero() {
			return nil
		}
		if !b.allTriedLocked() {
			return &b.starters
		}
		dialErr = b.memberErrorsLocked()
		return nil
	})
	if err != nil {
		return err
	}
	if dialErr != nil {
		return dialErr
	}

	ctx, cancel := context.WithTimeout(ctx, settleWait)
	defer cancel()
	// The Pool works without the rest, so running out of time is no error.
	_ = b.waiters.Wait(ctx, nil, func() *wait.Queue {
		if !b.allTriedLocked() {
			return &b.starters
		}
		return nil
	})
	return nil
}

// allTriedLocked reports whether every member is connected, or has failed to be.
func (b *balancer) allTriedLocked() bool {
	for _, m := range b.members {
		if m.conn == nil && m.err == nil {
			return false
		}
	}
	return true
}

// memberErrorsLocked returns why each member was last down, or nil if none has been.
func (b *balancer) memberErrorsLocked() error {
	var errs []error
	for _, m := range b.members {
		errs = append(errs, m.err)
	}
	return errors.Join(errs...)
}

// indexLocked returns where the member with that URI is in b.members, or -1.
func (b *balancer) indexLocked(uri string) int {
	return slices.IndexFunc(b.members, func(m *member) bool { return m.uri == uri })
}

// add implements [Pool.Add].
func (b *balancer) add(uri string) error {
	if _, err := dialable(uri); err != nil {
		return err
	}
	b.Lock()
	defer b.FlushAndUnlock()
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	if b.indexLocked(uri) >= 0 {
		return nil
	}

	// A pool that is down gives the newcomer its whole time to answer.
	if !b.downSince.IsZero() {
		b.downSince = time.Now()
	}
	ctx, stop := context.WithCancel(b.ctx)
	m := &member{balancer: b, uri: uri, stop: stop, gone: make(chan struct{})}
	b.members = append(b.members, m)
	b.tasks.Go(func() { m.keepConnected(ctx) })
	return nil
}

// remove implements [Pool.Remove].
func (b *balancer) remove(ctx context.Context, uri string) {
	var m *member
	b.update(func() {
		if i := b.indexLocked(uri); i >= 0 {
			m = b.members[i]
			b.members = slices.Delete(b.members, i, i+1)
			b.noteIfDownLocked()
		}
	})
	if m != nil {
		m.leave(ctx)
	}
}

// removeAll removes every member at the same time.
func (b *balancer) removeAll(ctx context.Context) {
	b.mu.Lock()
	members := slices.Clone(b.members)
	b.mu.Unlock()

	var leaving sync.WaitGroup
	for _, m := range members {
		leaving.Go(func() { b.remove(ctx, m.uri) })
	}
	leaving.Wait()
}

// noteIfDownLocked starts the clock if no member takes parts any more.
func (b *balancer) noteIfDownLocked() {
	anyUp := slices.ContainsFunc(b.members, func(m *member) bool { return m.load != nil })
	if !anyUp && b.downSince.IsZero() {
		b.downSince = time.Now()
	}
}

// stats implements [Pool.Stats].
func (b *balancer) stats() Stats {
	b.mu.Lock()
	stats := b.past
	var conns []*Conn
	for _, m := range b.members {
		if m.conn != nil {
			conns = append(conns, m.conn)
		}
	}
	b.mu.Unlock()

	stats.Blocked = int(b.blocked.Load())
	for _, conn := range conns {
		stats = stats.plus(conn.Stats())
	}
	return stats
}

// close fails whatever is open, and waits for the balancer's goroutines.
func (b *balancer) close() {
	b.update(func() {
		b.cancel(exportError(errClosed))
		b.documents.closeLocked(errClosed)
		if b.wakeTimer != nil {
			b.wakeTimer.Stop()
		}
	})
	b.tasks.Wait()
}
