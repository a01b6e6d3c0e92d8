package gs1

import (
	"math/rand/v2"
	"slices"
)

const (
	// segmentsPerLog is how many segments share Options.LogBytes.
	segmentsPerLog = 8
	// maxSegments matters to a feed that is reopened often, since each run starts a segment.
	maxSegments = 64
	// batchWeight is about the most that a client is sent between two cursors.
	batchWeight = 64 << 10
)

// A replayLog holds a feed's latest frames, in segments that are dropped whole.
// Each segment starts with a snapshot, so a client can start from the oldest.
//
// It does no I/O, and the feed's mutex guards it. No other type touches its segments.
type replayLog struct {
	segments []*segment // oldest first, and never none
	run      uint64     // of the frames that are added
	keep     int        // the weight of frames to hold at least
	weight   int        // of all frames, without the snapshots
}

// A segmentStart is what a segment has before its first frame. It never changes.
type segmentStart struct {
	number   uint64  // names the segment's file, or is that of its record in a shared log
	at       cursor  // the run that wrote the segment, and the position of its first frame
	snapshot []Frame // stands for every frame before the segment
}

// A storedSegment is a segment as a journal keeps it.
type storedSegment struct {
	segmentStart
	frames []Frame
}

// end returns the position after the segment's last frame.
func (s *storedSegment) end() uint64 {
	return s.at.position + uint64(len(s.frames))
}

// A segment is a part of a replayLog. Frames are only ever added at its end, so
// a slice of them can be read without the feed's mutex.
type segment struct {
	storedSegment
	weight         int // of the frames
	snapshotWeight int
}

// newReplayLog starts a new run after the stored segments, which may be none.
func newReplayLog(opts *Options, stored []storedSegment) *replayLog {
	l := &replayLog{
		run:  rand.Uint64() | 1, // no run is 0
		keep: opts.LogBytes,
	}
	for _, s := range stored {
		l.add(s)
	}
	if len(stored) == 0 {
		l.begin(segmentStart{at: cursor{run: l.run}})
	}
	return l
}

func (l *replayLog) add(stored storedSegment) {
	s := &segment{
		storedSegment:  stored,
		weight:         weigh(stored.frames...),
		snapshotWeight: weigh(stored.snapshot...),
	}
	l.segments = append(l.segments, s)
	l.weight += s.weight
}

func (l *replayLog) last() *segment { return l.segments[len(l.segments)-1] }

// oldest returns the start of the oldest segment, which is where a new client begins.
func (l *replayLog) oldest() segmentStart { return l.segments[0].segmentStart }

// newest returns what stands for the whole log: the last snapshot, and the frames since.
func (l *replayLog) newest() (snapshot, since []Frame) {
	last := l.last()
	return last.snapshot, last.frames
}

// head returns the place after the last frame.
func (l *replayLog) head() cursor {
	last := l.last()
	return cursor{run: last.at.run, position: last.end()}
}

// needsSegment reports whether the next frame has to go in a new segment. A segment
// is at least as large as its snapshot, so snapshots at most double the work.
func (l *replayLog) needsSegment() bool {
	last := l.last()
	if last.at.run != l.run {
		return true
	}
	return last.weight > max(l.keep/segmentsPerLog, last.snapshotWeight)
}

// nextStart returns the start of a segment that would follow the last.
func (l *replayLog) nextStart(snapshot []Frame) segmentStart {
	last := l.last()
	return segmentStart{
		number:   last.number + 1,
		at:       cursor{run: l.run, position: last.end()},
		snapshot: snapshot,
	}
}

// begin adds an empty segment, which must start at the head.
func (l *replayLog) begin(start segmentStart) {
	l.add(storedSegment{segmentStart: start})
}

// restart drops every segment, and goes on from start, in its run.
func (l *replayLog) restart(start segmentStart) {
	l.segments = nil
	l.weight = 0
	l.run = start.at.run
	l.begin(start)
}

// push adds a frame to the last segment. It drops the segments that the log can
// then do without, and returns their numbers.
func (l *replayLog) push(f Frame) (dropped []uint64) {
	weight := weigh(f)
	last := l.last()
	last.frames = append(last.frames, f)
	last.weight += weight
	l.weight += weight

	for l.canDropOldest() {
		oldest := l.segments[0]
		l.segments = slices.Delete(l.segments, 0, 1)
		l.weight -= oldest.weight
		dropped = append(dropped, oldest.number)
	}
	return dropped
}

func (l *replayLog) canDropOldest() bool {
	rest := l.weight - l.segments[0].weight
	return rest >= l.keep || len(l.segments) > maxSegments
}

// check returns the reason for a Reset if a client cannot resume from c, and otherwise "".
func (l *replayLog) check(c cursor) (reason string) {
	if c.run == 0 {
		return reasonExpired // the client was in the middle of a catch-up
	}

	knownRun := false
	for _, s := range l.segments {
		if s.at.run != c.run {
			continue
		}
		knownRun = true
		if s.at.position <= c.position && c.position <= s.end() {
			return ""
		}
	}
	if knownRun && c.position < l.oldest().at.position {
		return reasonExpired
	}
	return reasonNewRun
}

// read returns a batch of the frames after a position, which may be none, and the
// place after them. ok is false if the log no longer reaches back to the position.
func (l *replayLog) read(position uint64) (frames []Frame, after cursor, ok bool) {
	for _, s := range slices.Backward(l.segments) {
		if s.at.position > position {
			continue
		}
		frames = limitBatch(s.frames[position-s.at.position:])
		after = cursor{run: s.at.run, position: position + uint64(len(frames))}
		return frames, after, true
	}
	return nil, cursor{}, false
}

// limitBatch returns the first of the frames, up to the one that reaches batchWeight.
func limitBatch(frames []Frame) []Frame {
	n := 0
	weight := 0
	for n < len(frames) && weight < batchWeight {
		weight += weigh(frames[n])
		n++
	}
	return frames[:n:n]
}
