package gs1

import (
	"math/rand/v2"
	"slices"
)

// A replayLog holds a feed's latest frames, in segments that are dropped whole.
// Each segment starts with a snapshot, so a client can start from the oldest.
type replayLog struct {
	segments []*segment // oldest first, and never none
	run      uint64
	keep     int      // the weight of frames to hold at least
	weight   int      // of all frames, without the snapshots
	journal  *journal // a copy on disk, or nil
}

type segment struct {
	number     uint64 // names its file, or is that of its record in a shared log
	run, first uint64 // who wrote it, and the position of its first frame
	snapshot   []Frame
	frames     []Frame

	weight, snapshotWeight int
}

const (
	segmentsPerLog = 8
	// maxSegments matters to a feed that is reopened often, since each run starts a segment.
	maxSegments = 64
	// batchWeight is about the most that a client is sent between two cursors.
	batchWeight = 64 << 10
)

// newReplayLog starts a run after the given segments, which may be none.
func newReplayLog(opts *Options, segments []*segment, j *journal) (*replayLog, error) {
	l := &replayLog{segments: segments, run: rand.Uint64() | 1, keep: opts.LogBytes, journal: j}
	for _, s := range segments {
		l.weight += s.weight
	}
	if len(segments) == 0 {
		return l, l.add(&segment{run: l.run})
	}
	return l, nil
}

func (s *segment) end() uint64 { return s.first + uint64(len(s.frames)) }

func (s *segment) push(f Frame) { s.frames, s.weight = append(s.frames, f), s.weight+weigh(f) }

func (l *replayLog) last() *segment { return l.segments[len(l.segments)-1] }

func (l *replayLog) head() cursor { return cursor{l.last().run, l.last().end()} }

// append adds a frame. snapshot returns what stands for all before it.
func (l *replayLog) append(f Frame, snapshot func() []Frame) error {
	if last := l.last(); l.full() {
		next := &segment{number: last.number + 1, run: l.run, first: last.end(), snapshot: snapshot()}
		next.snapshotWeight = weigh(next.snapshot...)
		if err := l.add(next); err != nil {
			return err
		}
	}
	if l.journal != nil {
		if err := l.journal.append(f); err != nil {
			return err
		}
	}
	l.push(f)
	return nil
}

// full says that the next frame needs a new segment. One is at least as large as
// its snapshot, so snapshots at most double the work.
func (l *replayLog) full() bool {
	last := l.last()
	return last.run != l.run || last.weight > max(l.keep/segmentsPerLog, last.snapshotWeight)
}

func (l *replayLog) push(f Frame) {
	l.last().push(f)
	l.weight += weigh(f)
	l.trim()
}

func (l *replayLog) add(s *segment) error {
	if l.journal != nil {
		if err := l.journal.begin(s); err != nil {
			return err
		}
	}
	l.segments = append(l.segments, s)
	return nil
}

func (l *replayLog) trim() {
	for oldest := l.segments[0]; len(l.segments) > maxSegments || l.weight-oldest.weight >= l.keep; oldest = l.segments[0] {
		if l.journal != nil {
			l.journal.remove(oldest)
		}
		l.weight -= oldest.weight
		l.segments = slices.Delete(l.segments, 0, 1)
	}
}

// check returns the reason for a Reset, if a client cannot resume from the cursor.
func (l *replayLog) check(c cursor) (reason string) {
	reason = reasonNewRun
	if c.run == 0 {
		return reasonExpired
	}
	for _, s := range l.segments {
		switch {
		case s.run != c.run:
		case s.first <= c.position && c.position <= s.end():
			return ""
		case c.position < l.segments[0].first:
			reason = reasonExpired
		}
	}
	return reason
}

// read returns the next batch after a position, and the cursor of that position
// as the batch's run has it. ok is false if the log no longer reaches back.
func (l *replayLog) read(position uint64) (frames []Frame, from cursor, ok bool) {
	for _, s := range slices.Backward(l.segments) {
		if s.first > position {
			continue
		}
		frames = s.frames[position-s.first:]
		n := 0
		for weight := 0; n < len(frames) && weight < batchWeight; n++ {
			weight += weigh(frames[n])
		}
		return frames[:n:n], cursor{s.run, position}, true
	}
	return nil, cursor{}, false
}
