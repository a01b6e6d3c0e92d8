package broker

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
)

// checkInterval is how often a Log looks at its stream, where nothing else would show a change.
const checkInterval = 3 * time.Second

// ErrRolledBack says that a log lacks a record that it had, or has another in its place.
var ErrRolledBack = errors.New("the stream has gone back in time, as after a power cut or a restore")

// A mark identifies a record, which its number alone does not if the stream goes back and grows again.
type mark struct {
	number  uint64 // 0 for no record
	writeID string
	stored  time.Time // by the server's clock, or zero if that is not known
}

// noteAppended takes a record that has just been stored. If there was an outage
// on the way, it first verifies that the record follows those that it was meant to.
func (l *Log) noteAppended(ctx context.Context, m mark) error {
	if err := l.verifyIfReconnected(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appended = m
	return nil
}

// Rewind forgets the records that the Log has had, so that it can be used again after ErrRolledBack.
func (l *Log) Rewind() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.followed = mark{}
	l.appended = mark{}
	l.emptyAt = 0
}

// hasReconnected reports whether the connection has been made again since the last verify.
func (l *Log) hasReconnected() bool {
	reconnects := l.JS.Conn().Stats().Reconnects
	l.mu.Lock()
	defer l.mu.Unlock()
	return reconnects != l.verified
}

func (l *Log) verifyIfReconnected(ctx context.Context) error {
	if !l.hasReconnected() {
		return nil
	}
	_, err := l.verify(ctx)
	return err
}

// verify returns the stream's description. It fails with ErrRolledBack unless the
// stream still has the latest records that the Log has had, or has trimmed them.
func (l *Log) verify(ctx context.Context) (*jetstream.StreamInfo, error) {
	reconnects := l.JS.Conn().Stats().Reconnects
	l.mu.Lock()
	followed := l.followed
	appended := l.appended
	l.mu.Unlock()

	info, err := l.infoUpTo(ctx, max(followed.number, appended.number))
	if err != nil {
		return nil, err
	}
	if err := l.verifyMark(ctx, &followed, info.State); err != nil {
		return nil, err
	}
	isSameRecord := appended.number == followed.number && appended.writeID == followed.writeID
	if !isSameRecord {
		if err := l.verifyMark(ctx, &appended, info.State); err != nil {
			return nil, err
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.appended.writeID == appended.writeID {
		l.appended.stored = appended.stored
	}
	l.verified = reconnects
	l.replicas = info.Config.Replicas
	return info, nil
}

// infoUpTo returns the description of a stream that has got as far as a number, and otherwise ErrRolledBack.
func (l *Log) infoUpTo(ctx context.Context, number uint64) (*jetstream.StreamInfo, error) {
	waits := backoff.Backoff{Min: 10 * time.Millisecond, Max: time.Second}
	var shortSince time.Time
	for {
		info, err := l.leaderInfo(ctx)
		if err != nil || info.State.LastSeq >= number {
			return info, err
		}
		if shortSince.IsZero() {
			shortSince = time.Now()
		}
		// A replica may deliver a record before its leader has stored it.
		mayCatchUp := info.Config.Replicas > 1 && time.Since(shortSince) < attemptTimeout
		if !mayCatchUp {
			return nil, ErrRolledBack
		}
		if err := waits.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

// leaderInfo is [Broker.Info] with the stream's configuration and the server's time.
func (l *Log) leaderInfo(ctx context.Context) (info *jetstream.StreamInfo, err error) {
	err = l.Retry(ctx, func(ctx context.Context) error {
		info, err = l.streamInfo(ctx, l.stream.CachedInfo().Config.Name, "")
		if err == nil && info.Cluster != nil && info.Config.Replicas > 1 && info.Cluster.Leader == "" {
			return errNoLeader
		}
		return err
	})
	return info, err
}

// verifyMark compares a mark with the stream's record of that number, and notes when that was stored.
func (l *Log) verifyMark(ctx context.Context, m *mark, state jetstream.StreamState) error {
	isTrimmed := m.number < state.FirstSeq
	isStillLast := m.number == state.LastSeq && m.stored.Equal(state.LastTime)
	if m.number == 0 || isTrimmed || isStillLast {
		return nil
	}

	msg, err := l.message(ctx, m.number)
	if err != nil {
		return err
	}
	if msg == nil {
		return l.verifyTrimmed(ctx, m.number)
	}
	if msg.Header.Get(headerWriteID) != m.writeID {
		return ErrRolledBack
	}
	m.stored = msg.Time
	return nil
}

// verifyTrimmed fails with ErrRolledBack if a record that was not found is missing from among others.
func (l *Log) verifyTrimmed(ctx context.Context, number uint64) error {
	info, err := l.leaderInfo(ctx)
	if err != nil {
		return err
	}
	// With direct access, a replica that is behind may have been the one that did not find it.
	if number >= info.State.FirstSeq && !info.Config.AllowDirect {
		return ErrRolledBack
	}
	return nil
}

// message returns the message of a record, or nil if the stream does not have it.
func (l *Log) message(ctx context.Context, number uint64) (msg *jetstream.RawStreamMsg, err error) {
	err = l.Retry(ctx, func(ctx context.Context) error {
		msg, err = l.stream.GetMsg(ctx, number)
		return err
	})
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	return msg, err
}

// AwaitExpiry returns nil once the record that needed names has fallen to the stream's limits, or has
// used up half of its MaxAge. It fails if the stream is deleted or goes back in time.
func (l *Log) AwaitExpiry(ctx context.Context, needed func() uint64) error {
	var watched mark
	maxAge := l.stream.CachedInfo().Config.MaxAge
	for {
		pause := checkInterval
		if maxAge > 0 {
			pause = min(pause, maxAge/8)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}

		if number := needed(); number != watched.number {
			watched = mark{number: number}
		}
		expiring := false
		info, err := l.verify(ctx)
		if err == nil {
			maxAge = info.Config.MaxAge
			expiring, err = l.isExpiring(ctx, &watched, info)
		}
		if expiring || l.isLost(err) {
			return err
		}
		if err != nil && ctx.Err() == nil {
			l.Log.Warn("jetstream: cannot look at the stream", "subject", l.subject, "error", err)
		}
	}
}

// isLost reports whether err says that the log cannot be used again as it was, whatever an operator does.
func (l *Log) isLost(err error) bool {
	return errors.Is(err, ErrRolledBack) ||
		errors.Is(err, jetstream.ErrStreamNotFound) ||
		err != nil && l.JS.Conn().IsClosed()
}

// isExpiring is one check of AwaitExpiry. It notes in m when the record was stored.
func (l *Log) isExpiring(ctx context.Context, m *mark, info *jetstream.StreamInfo) (bool, error) {
	if m.number < info.State.FirstSeq {
		return true, nil
	}
	if info.Config.MaxAge == 0 {
		return false, nil
	}
	if m.stored.IsZero() {
		msg, err := l.message(ctx, m.number)
		if msg == nil || err != nil {
			return err == nil, err
		}
		m.stored = msg.Time
	}
	return info.TimeStamp.Sub(m.stored) > info.Config.MaxAge/2, nil
}
