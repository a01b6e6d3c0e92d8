package gs1

const (
	// batchWeight is about the most that a client is sent between two cursors.
	batchWeight = 64 << 10
	// maxKeptFrames is the most frames that an empty batch keeps room for.
	maxKeptFrames = 2 * batchWeight / frameOverhead
)

// A batch is frames for one client, and its place once it has them. The frames
// are copies, so that a slow write does not keep a whole segment of the log alive.
type batch struct {
	frames  []Frame
	cursors []cursor // the client's place once it has each frame
	after   cursor
	weight  int
}

// add adds a frame, after which the client is at the given place.
func (b *batch) add(f Frame, after cursor) {
	b.frames = append(b.frames, f)
	b.cursors = append(b.cursors, after)
	b.after = after
	b.weight += weigh(f)
}

// addInPlace adds frames that leave the client's place as it is.
func (b *batch) addInPlace(frames ...Frame) {
	for _, f := range frames {
		b.add(f, b.after)
	}
}

// moveTo has the batch end at a later place, up to which the log has nothing more for the client.
func (b *batch) moveTo(after cursor) {
	b.after = after
	if last := len(b.cursors) - 1; last >= 0 {
		b.cursors[last] = after
	}
}

func (b *batch) isFull() bool { return b.weight >= batchWeight }

// clear empties the batch. The client's place stays.
func (b *batch) clear() {
	if cap(b.frames) > maxKeptFrames {
		*b = batch{after: b.after}
		return
	}
	clear(b.frames)
	*b = batch{frames: b.frames[:0], cursors: b.cursors[:0], after: b.after}
}
