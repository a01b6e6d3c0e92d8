package pipestream

import "github.com/triwire/triwire/internal/enum"

// A Member is what a [Pool] knows of one of its processors.
type Member struct {
	URI   string
	State MemberState
	// InFlight is the number of parts that it has now.
	InFlight int
	// Complete and Failed count the times that it was sent a part, over all its connections.
	// A part that its sender cancelled is in neither, unless a deadline passed while the member was silent.
	Complete, Failed int64
	// Err is its latest failure, of a part or of its connection, or nil. It stays after a recovery.
	Err error
}

// A MemberState says whether a [Member] gets work.
type MemberState uint8

// The states of a Member.
const (
	MemberDown    MemberState = iota // it is being dialled, or is draining
	MemberUp                         // it gets its share
	MemberBenched                    // it fails or hangs where others succeed, and is only probed
)

// String returns "down", "up" or "benched".
func (s MemberState) String() string { return enum.Name(s, "MemberState", "down", "up", "benched") }

// Members returns the Pool's processors, in the order in which they were added.
func (p *Pool) Members() []Member {
	b := p.balancer
	b.mu.Lock()
	defer b.mu.Unlock()
	members := make([]Member, len(b.members))
	for i, m := range b.members {
		members[i] = Member{
			URI:      m.uri,
			State:    m.stateLocked(),
			InFlight: m.inFlight,
			Complete: m.complete,
			Failed:   m.failed,
			Err:      m.lastErr,
		}
	}
	return members
}

func (m *member) stateLocked() MemberState {
	switch {
	case m.load == nil:
		return MemberDown
	case m.health.standing == benched:
		return MemberBenched
	default:
		return MemberUp
	}
}
