package wire

import "strconv"

// A Stat is a stage in the life of an entity.
type Stat uint8

// The statuses of section 6.2.2 of the draft. Those from Yielded up are Layer 2.
const (
	Heartbeat Stat = iota
	Pending
	Processing
	Complete
	Failed
	Sealed // the draft's CHECKPOINT: a parent has announced its last child
	Dehydrating
	Rehydrating
	Yielded
	Deferred
	Retrying
	SkippedStat
	Abandoned
)

var statNames = [...]string{
	Heartbeat:   "UNSPECIFIED",
	Pending:     "PENDING",
	Processing:  "PROCESSING",
	Complete:    "COMPLETE",
	Failed:      "FAILED",
	Sealed:      "CHECKPOINT",
	Dehydrating: "DEHYDRATING",
	Rehydrating: "REHYDRATING",
	Yielded:     "YIELDED",
	Deferred:    "DEFERRED",
	Retrying:    "RETRYING",
	SkippedStat: "SKIPPED",
	Abandoned:   "ABANDONED",
}

func (s Stat) String() string {
	if int(s) >= len(statNames) {
		return "status " + strconv.Itoa(int(s))
	}
	return statNames[s]
}

// Final reports whether an entity's life ends with s.
func (s Stat) Final() bool {
	return s == Complete || s == Failed || s == Deferred || s == SkippedStat || s == Abandoned
}

// Pauses reports whether s ends an attempt, and another is to follow.
func (s Stat) Pauses() bool {
	return s == Retrying || s == Yielded
}
