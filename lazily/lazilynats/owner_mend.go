package lazilynats

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/broker"
)

var errSnapshotExpiring = errors.New("the stream's limits drop the last Snapshot")

// A logWatch looks for a loss in the log, which an Owner with nothing to store would not notice.
type logWatch struct {
	found chan error // This gets the one finding.
	stop  func()     // This ends the watch, and waits for it.
}

func (o *Owner) watchLog() logWatch {
	ctx, cancel := context.WithCancel(o.ctx)
	found := make(chan error, 1)
	done := make(chan struct{})
	go func() {
		defer close(done)
		err := o.channel.AwaitExpiry(ctx, o.lastSnapshot.Load)
		found <- cmp.Or(err, errSnapshotExpiring)
	}()
	return logWatch{found: found, stop: func() {
		cancel()
		<-done
	}}
}

// mayBeMended reports whether err can mean that the log has lost records of the Owner's.
func mayBeMended(err error) bool {
	return errors.Is(err, ErrReplaced) || errors.Is(err, broker.ErrRolledBack) || errors.Is(err, errSnapshotExpiring)
}

// mend stores a new Snapshot in a log that has lost records. It fails with ErrReplaced if the last
// one is of an owner other than this one and the one that it replaced.
func (o *Owner) mend(ctx context.Context, fault error) error {
	for mayBeMended(fault) {
		end, run, err := o.lastWriter(ctx)
		if errors.Is(err, broker.ErrMissing) && errors.Is(fault, ErrReplaced) {
			return fault // The newer owner has trimmed the record meanwhile.
		}
		if err != nil {
			return err
		}
		if end != 0 && run != o.run && run != o.predecessor {
			if errors.Is(fault, broker.ErrRolledBack) {
				return fmt.Errorf("%w, or an older one: %w", ErrReplaced, fault)
			}
			return ErrReplaced
		}

		if errors.Is(fault, errSnapshotExpiring) && end == o.lastRecord {
			fault = o.publishSnapshot(ctx, true)
			continue
		}
		o.channel.opts.Logger.Warn("lazilynats: the stream has lost records, so the owner stores its graph again")
		o.channel.Rewind()
		o.lastRecord = end
		o.lastSnapshot.Store(0) // That number may be beyond the log's end, so nothing is trimmed by it.
		fault = o.publishSnapshot(ctx, false)
	}
	return fault
}

// lastWriter returns the number of the log's last record, or 0, and the run of the owner that stored it.
func (o *Owner) lastWriter(ctx context.Context) (end, run uint64, err error) {
	end, record, err := o.channel.LastRecord(ctx)
	if end == 0 || err != nil {
		return 0, 0, err
	}
	var header [recordHeader]byte
	if _, err := io.ReadFull(record, header[:]); err != nil {
		return 0, 0, fmt.Errorf("lazilynats: the last record: %w", err)
	}
	return end, binary.BigEndian.Uint64(header[runOffset:]), nil
}
