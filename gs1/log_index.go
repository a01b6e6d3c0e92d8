package gs1

import (
	"slices"
	"time"

	"github.com/triwire/triwire/internal/fifo"
)

// A logIndex says where each SID is in a replayLog, so that a client's share of
// the log is read without a look at the rest. It also remembers the SIDs that have
// left the log, up to MaxSIDs of them, since clients remember their ends.
type logIndex struct {
	tracks map[uint64]*track
	since  uint64 // the position from which on every frame has been indexed

	gone    fifo.Queue[*track] // those that have left the log, oldest first
	maxGone int

	// The index's output, which the feed takes after each change.
	ended   []uint64 // SIDs that have a new time of ending
	dropped []uint64 // SIDs that have been forgotten, or are remembered no more
}

// A track is what a logIndex knows of one SID.
type track struct {
	sid        uint64
	positions  []uint64 // of its frames in the log, in order
	start      []Frame  // what stands for it in the oldest snapshot
	lostBefore uint64   // the position after the last of its frames that has left the log, or 0

	ended     bool
	endedAt   time.Time // as far as this process knows
	endRecord []byte    // the payload of the Ended event that stores endedAt, or nil
	forgotten bool      // its one position, if any, is that of the Removed event
}

// isInLog reports whether a client can still be sent anything of the SID.
func (t *track) isInLog() bool {
	return !t.forgotten && (len(t.positions) > 0 || len(t.start) > 0)
}

// firstFrom returns the position of the SID's first frame at or after a position, if it has one.
func (t *track) firstFrom(position uint64) (first uint64, ok bool) {
	i, _ := slices.BinarySearch(t.positions, position)
	if i == len(t.positions) {
		return 0, false
	}
	return t.positions[i], true
}

func newLogIndex(opts *Options) *logIndex {
	return &logIndex{maxGone: opts.MaxSIDs}
}

// begin starts the index anew, for a log whose oldest segment has the given start.
func (x *logIndex) begin(oldest segmentStart) {
	earlier := x.tracks
	x.tracks = map[uint64]*track{}
	x.gone = fifo.Queue[*track]{}
	x.since = oldest.at.position

	for i := range oldest.snapshot {
		if f := &oldest.snapshot[i]; f.SID != ControlSID {
			t := x.follow(f)
			t.lostBefore = oldest.at.position
		}
	}
	x.setStarts(oldest.snapshot)

	// A SID that the snapshot lacks has ended or been forgotten, in frames that this log never had.
	for sid := range earlier {
		if x.tracks[sid] == nil {
			t := &track{sid: sid, ended: true, forgotten: true}
			x.tracks[sid] = t
			x.dropped = append(x.dropped, sid)
			x.retire(t)
		}
	}
}

// add takes a frame of any SID but the control SID.
func (x *logIndex) add(f *Frame, position uint64) {
	t := x.follow(f)
	t.positions = append(t.positions, position)
}

// follow returns the track of a frame's SID, and notes if the frame ends that or starts it anew.
func (x *logIndex) follow(f *Frame) *track {
	t := x.tracks[f.SID]
	if t == nil || t.forgotten {
		t = &track{sid: f.SID}
		x.tracks[f.SID] = t
	}
	if f.Kind == KindAck {
		return t // it has no place among the SID's frames
	}

	if t.ended && f.Seq == 0 {
		t.ended = false
		t.endRecord = nil
	}
	if f.Final && !t.ended {
		t.ended = true
		t.endedAt = time.Now()
		x.ended = append(x.ended, f.SID)
	}
	return t
}

// noteEndings takes the Ended events of a snapshot.
func (x *logIndex) noteEndings(snapshot []Frame) {
	for i := range snapshot {
		f := &snapshot[i]
		sid, ok := sidOfEvent(f, typeEnded)
		if !ok || !x.lacksEnding(sid) {
			continue // each snapshot repeats them all, and parsing them would hold the feed's mutex for long
		}
		if c := parseRecord(f); c.Type == typeEnded {
			x.noteEnding(f, c)
		}
	}
}

// lacksEnding reports whether a SID has ended, and no Ended event has said when.
func (x *logIndex) lacksEnding(sid uint64) bool {
	t := x.tracks[sid]
	return t != nil && t.ended && t.endRecord == nil
}

// noteEnding takes the frame of an Ended event, c.
func (x *logIndex) noteEnding(f *Frame, c control) {
	if !x.lacksEnding(*c.SID) {
		return
	}
	t := x.tracks[*c.SID]
	t.endRecord = f.Payload
	if !c.Time.Equal(t.endedAt) {
		t.endedAt = c.Time
		x.ended = append(x.ended, t.sid)
	}
}

// forget takes the Removed event at a position, and returns the positions of the SID's frames.
func (x *logIndex) forget(sid, position uint64) (earlier []uint64) {
	if t := x.tracks[sid]; t != nil {
		earlier = t.positions
	}
	x.tracks[sid] = &track{sid: sid, positions: []uint64{position}, ended: true, forgotten: true}
	x.dropped = append(x.dropped, sid)
	return earlier
}

// isForgotten reports whether a SID is to be kept from every client.
func (x *logIndex) isForgotten(sid uint64) bool {
	t := x.tracks[sid]
	return t != nil && t.forgotten
}

// advance notes that the log has dropped a segment, and starts with oldest.
func (x *logIndex) advance(dropped *storedSegment, oldest segmentStart) {
	touched := sidSet{}
	for i := range dropped.snapshot {
		touched[dropped.snapshot[i].SID] = true
	}
	for i := range dropped.frames {
		f := &dropped.frames[i]
		touched[f.SID] = true
		if sid, ok := sidOfEvent(f, typeRemoved); ok {
			touched[sid] = true
		}
	}

	var tracks []*track
	for _, sid := range touched.takeAll() {
		if t := x.tracks[sid]; t != nil {
			t.dropBefore(oldest.at.position)
			tracks = append(tracks, t)
		}
	}
	x.setStarts(oldest.snapshot)

	for _, t := range tracks {
		if len(t.positions) == 0 && len(t.start) == 0 {
			x.retire(t)
		}
	}
}

// dropBefore drops what the track has of the log before a position.
func (t *track) dropBefore(position uint64) {
	t.start = nil
	n, _ := slices.BinarySearch(t.positions, position)
	if n == 0 {
		return
	}
	t.lostBefore = t.positions[n-1] + 1
	t.positions = append([]uint64(nil), t.positions[n:]...)
}

// setStarts gives each SID its frames of the oldest snapshot, which lie side by side there.
func (x *logIndex) setStarts(snapshot []Frame) {
	for len(snapshot) > 0 {
		n := 1
		for n < len(snapshot) && snapshot[n].SID == snapshot[0].SID {
			n++
		}
		if t := x.tracks[snapshot[0].SID]; t != nil && !t.forgotten {
			t.start = snapshot[:n:n]
		}
		snapshot = snapshot[n:]
	}
}

// retire remembers a SID that has left the log, in place of the one that left it longest ago.
func (x *logIndex) retire(t *track) {
	x.gone.Push(t)
	if x.gone.Len() <= x.maxGone {
		return
	}

	oldest := x.gone.Pop()
	isBack := x.tracks[oldest.sid] != oldest || oldest.isInLog()
	if !isBack {
		delete(x.tracks, oldest.sid)
		x.dropped = append(x.dropped, oldest.sid)
	}
}
