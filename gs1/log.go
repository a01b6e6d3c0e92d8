package gs1

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// segmentsPerLog is how many segments share Options.LogBytes.
const segmentsPerLog = 8

// The versions of a stored log. It has the first until it holds what a reader of that cannot apply.
const (
	plainVersion = 1
	// fullVersion adds patches that append to a string, and the events Ended and Removed.
	fullVersion = 2
)

// checkLogVersion refuses the version of a stored log that a later release wrote.
func checkLogVersion(version int64) error {
	if version == plainVersion || version == fullVersion {
		return nil
	}
	return ErrVersion.errorf("its format has version %d, and only %d and %d are supported", version, plainVersion, fullVersion)
}

// A replayLog holds a feed's latest frames, in segments that are dropped whole.
// Each segment starts with a snapshot, so a client can start from the oldest.
//
// Among the frames are the feed's own records, as events of the control SID:
// Ended, which no client is sent, and Removed.
//
// It does no I/O, and the feed's mutex guards it. No other type touches its segments.
type replayLog struct {
	segments []*segment // oldest first, and never none
	runs     []cursor   // where each run that has frames in the log began, oldest first
	run      uint64     // of the frames that are added
	keep     int        // the weight of frames to hold at least
	weight   int        // of all frames, without the snapshots
	index    *logIndex
}

// A segmentStart is what a segment has before its first frame. It never changes.
type segmentStart struct {
	number   uint64  // names the segment's file, or is that of its record in a shared log
	version  int     // of the segment's file
	at       cursor  // the run that began the segment, and the position of its first frame
	snapshot []Frame // stands for every frame before the segment
}

// A storedSegment is a segment as a journal keeps it.
type storedSegment struct {
	segmentStart
	frames    []Frame
	laterRuns []cursor // where each further run began to add to the segment
}

// end returns the position after the segment's last frame.
func (s *storedSegment) end() uint64 {
	return s.at.position + uint64(len(s.frames))
}

// A segment is a part of a replayLog.
type segment struct {
	storedSegment
	weight         int // of the frames
	snapshotWeight int
}

// erased takes the place of a frame whose SID has been forgotten.
var erased = Frame{SID: ControlSID, Kind: KindAck}

// newReplayLog starts a new run after the stored segments, which may be none.
func newReplayLog(opts *Options, stored []storedSegment) *replayLog {
	l := &replayLog{
		run:   rand.Uint64() | 1, // no run is 0
		keep:  opts.LogBytes,
		index: newLogIndex(opts),
	}
	for _, s := range stored {
		l.begin(s.segmentStart)
		l.runs = append(l.runs, s.laterRuns...)
		for _, f := range s.frames {
			l.add(f)
		}
	}
	if len(stored) == 0 {
		l.begin(segmentStart{version: plainVersion, at: cursor{run: l.run}})
	}
	return l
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
func (l *replayLog) head() cursor { return l.cursorAt(l.last().end()) }

// cursorAt returns the cursor of a position, which names the run that wrote the frame before it.
func (l *replayLog) cursorAt(position uint64) cursor {
	later, _ := slices.BinarySearchFunc(l.runs, position, func(start cursor, position uint64) int {
		return cmp.Compare(start.position, position)
	})
	return cursor{run: l.runs[max(later-1, 0)].run, position: position}
}

// isFull reports whether the next frame has to go in a new segment. A segment is at
// least as large as its snapshot, so snapshots at most double the work.
func (l *replayLog) isFull() bool { return l.room() < 0 }

// room returns the weight that the last segment can gain without being full.
func (l *replayLog) room() int {
	last := l.last()
	return max(l.keep/segmentsPerLog, last.snapshotWeight) - last.weight
}

// nextStart returns the start of a segment that would follow the last, with at least the given version.
func (l *replayLog) nextStart(snapshot []Frame, version int) segmentStart {
	last := l.last()
	return segmentStart{
		number:   last.number + 1,
		version:  max(last.version, version, versionFor(snapshot...)),
		at:       cursor{run: l.run, position: last.end()},
		snapshot: snapshot,
	}
}

// versionFor returns the version that the feed's own records among the frames call for.
func versionFor(frames ...Frame) int {
	for i := range frames {
		if frames[i].SID == ControlSID {
			return fullVersion
		}
	}
	return plainVersion
}

// begin adds an empty segment, which must start at the head.
func (l *replayLog) begin(start segmentStart) {
	if len(l.segments) == 0 {
		l.index.begin(start)
	}
	l.index.noteEndings(start.snapshot)
	l.noteRun(start.at)
	l.segments = append(l.segments, &segment{
		storedSegment:  storedSegment{segmentStart: start},
		snapshotWeight: weigh(start.snapshot...),
	})
}

// noteRun records that a run writes from a position on, unless that is known.
func (l *replayLog) noteRun(at cursor) {
	if len(l.runs) == 0 || l.runs[len(l.runs)-1].run != at.run {
		l.runs = append(l.runs, at)
	}
}

// restart drops every segment, and goes on from start, in its run.
func (l *replayLog) restart(start segmentStart) {
	l.segments = nil
	l.runs = nil
	l.weight = 0
	l.run = start.at.run
	l.begin(start)
}

// push adds a frame of this run. It drops the segments that the log can then do
// without, and returns their numbers.
func (l *replayLog) push(f Frame) (dropped []uint64) {
	l.noteRun(cursor{run: l.run, position: l.last().end()})
	l.add(f)
	for l.weight-l.segments[0].weight >= l.keep {
		dropped = append(dropped, l.dropOldest())
	}
	return dropped
}

// add puts a frame at the end of the last segment.
func (l *replayLog) add(f Frame) {
	last := l.last()
	position := last.end()
	last.frames = append(last.frames, f)
	last.weight += weigh(f)
	l.weight += weigh(f)

	if f.SID != ControlSID {
		l.index.add(&f, position)
		return
	}
	if sid, ok := sidOfEvent(&f, typeRemoved); ok {
		for _, earlier := range l.index.forget(sid, position) {
			*l.at(earlier) = erased
		}
		return
	}
	if c := parseRecord(&f); c.Type == typeEnded {
		l.index.noteEnding(&f, c)
		last.frames[len(last.frames)-1] = erased
	}
}

// dropOldest drops a segment that is not the last, and returns its number.
func (l *replayLog) dropOldest() uint64 {
	dropped := l.segments[0]
	l.segments = slices.Delete(l.segments, 0, 1)
	l.weight -= dropped.weight

	oldest := l.oldest()
	l.index.advance(&dropped.storedSegment, oldest)
	for len(l.runs) > 1 && l.runs[1].position < oldest.at.position {
		l.runs = l.runs[1:]
	}
	return dropped.number
}

// check returns the reason for a Reset if a client cannot resume from c, and otherwise "".
func (l *replayLog) check(c cursor) (reason string) {
	if c.run == 0 {
		return reasonExpired // the client was in the middle of a catch-up
	}

	end := l.last().end()
	for _, start := range slices.Backward(l.runs) {
		if start.run == c.run && c.position <= end {
			if c.position < max(start.position, l.oldest().at.position) {
				return reasonExpired
			}
			return ""
		}
		end = start.position
	}
	return reasonNewRun
}

// from returns the frames from a position up to the end of its segment. The log
// must reach back to the position, and the caller must not keep the frames.
func (l *replayLog) from(position uint64) []Frame {
	for _, s := range slices.Backward(l.segments) {
		if s.at.position <= position {
			return s.frames[position-s.at.position:]
		}
	}
	return nil
}

// at returns the frame at a position, which the log must have.
func (l *replayLog) at(position uint64) *Frame { return &l.from(position)[0] }

// lastFrom returns a SID's last frame, or nil unless that lies at or after a position.
func (l *replayLog) lastFrom(sid, position uint64) *Frame {
	t := l.index.tracks[sid]
	if t == nil || len(t.positions) == 0 {
		return nil
	}
	last := t.positions[len(t.positions)-1]
	if last < position {
		return nil
	}
	return l.at(last)
}

// seqBefore returns the last seq that a SID had before a position, if it had any.
func (l *replayLog) seqBefore(t *track, position uint64) (seq uint64, ok bool) {
	later, _ := slices.BinarySearch(t.positions, position)
	for _, earlier := range slices.Backward(t.positions[:later]) {
		if f := l.at(earlier); f.Kind != KindAck { // a relayed ack has no seq of its own
			return f.Seq, true
		}
	}
	if len(t.start) == 0 {
		return 0, false
	}
	return t.start[len(t.start)-1].Seq, true
}
