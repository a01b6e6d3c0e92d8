package ledger

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// The files in testdata are conversations with one Ledger. A line that starts
// with "==" names a case, "<" is a frame from the peer, and any other is
// something that the Ledger's caller does. Each is followed by all that must
// come of it: ">" for a frame to the peer, and "!" for an event or an error.
func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		for _, block := range strings.Split("\n"+string(text), "\n== ")[1:] {
			name, body, _ := strings.Cut(block, "\n")
			t.Run(name, func(t *testing.T) {
				s := script{t: t, outs: map[wire.Ref]*Out{}}
				var want []string
				for line := range strings.Lines(body) {
					if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
						continue
					}
					if want = append(want, line); line[0] != '>' && line[0] != '!' {
						s.run(line)
					}
				}
				require.Equal(t, strings.Join(want, "\n"), strings.Join(s.transcript, "\n"))
			})
		}
	}
}

type script struct {
	*Ledger
	t          *testing.T
	words      []string
	outs       map[wire.Ref]*Out
	syncs      []*Sync
	closed     bool
	now        time.Time
	transcript []string
}

func (s *script) say(format string, args ...any) {
	s.transcript = append(s.transcript, fmt.Sprintf(format, args...))
}

func (s *script) has(word string) bool { return slices.Contains(s.words, word) }

func (s *script) text(key string) (string, bool) {
	for _, word := range s.words {
		if value, ok := strings.CutPrefix(word, key+"="); ok {
			return value, true
		}
	}
	return "", false
}

func (s *script) number(key string, fallback uint32) uint32 {
	text, ok := s.text(key)
	if !ok {
		return fallback
	}
	n, err := strconv.ParseUint(text, 0, 32)
	require.NoError(s.t, err)
	return uint32(n)
}

// ref returns the first word that is scope/entity, or nothing.
func (s *script) ref() (ref wire.Ref) {
	for _, word := range s.words {
		if _, err := fmt.Sscanf(word, "%d/%d", &ref.Scope, &ref.ID); err == nil {
			return ref
		}
	}
	return wire.Ref{}
}

func (s *script) run(line string) {
	s.say("%s", line)
	s.words = strings.Fields(line)
	ref := s.ref()
	switch s.words[0] {
	case "client", "server":
		limits := wire.Limits{
			Layer: int(s.number("layer", 1)), Depth: int(s.number("depth", 7*min(1, s.number("layer", 1)))),
			Window: s.number("window", 100), Entities: s.number("entities", 100), Extension: !s.has("plain"),
		}
		s.now = time.Unix(1, 0)
		s.Ledger = New(Config{
			Limits: limits, Server: s.has("server"), MaxInFlight: 100, MaxOpen: int(s.number("open", 100)),
			Timeout: 30 * time.Second, FirstID: s.number("first", 0),
		}, func() time.Time { return s.now })
	case "<":
		s.Receive(s.frame())
	case "stream":
		h := header(ref, wire.Links{})
		h.ParentId, h.Partial = new(s.number("parent", 0)), s.has("garbled")
		for _, key := range []string{"ps-scope", "ps-parent-scope", "ps-reply-to"} {
			if value, ok := s.text(key); ok {
				h.SetMetadata(key, value)
			}
		}
		h.CompletionPolicy = s.policy()
		var fault *wire.Error
		if h.Partial {
			fault = wire.Errorf(wire.EntityInvalid, "garbled")
		}
		if _, err := s.Header(h, fault); err != nil {
			s.say("! stop %s", short(err.Code))
		}
	case "done":
		s.Done(s.in(ref))
	case "fail":
		s.Fail(s.in(ref), &wire.Error{Code: wire.HandlerFailed, Stat: s.stat()})
	case "pause":
		s.Pause(s.in(ref), wire.Status{Stat: s.stat()}, nil)
	case "proceed":
		s.Proceed(s.in(ref))
	case "gathers":
		s.in(ref).Gathers = true
	case "leaf", "parent", "result":
		plan := Plan{Parent: s.outs[ref], IsParent: s.has("parent"), Policy: s.policy()}
		if s.has("result") {
			plan.Parent, plan.Answers, plan.Attempt = nil, s.in(ref), int(s.number("attempt", 0))
		}
		if ok, err := s.CanOpen(plan); err != nil {
			s.say("! refused %s", short(err.Code))
		} else if !ok {
			s.say("! wait")
		} else {
			o := s.Open(plan)
			s.outs[o.Ref] = o
		}
	case "seal":
		s.Seal(s.outs[ref])
	case "withdraw":
		s.Withdraw(s.outs[ref], wire.Errorf(wire.Canceled, "scripted"))
	case "checkpoint":
		s.syncs = append(s.syncs, s.Checkpoint(s.outs[ref], 5*time.Second))
	case "barrier":
		s.syncs = append(s.syncs, s.Barrier(s.outs[ref]))
	case "heartbeat":
		s.Heartbeat()
	case "drain":
		s.Drain()
	case "drained?":
		s.say("! %v", s.Drained())
	case "after":
		d, err := time.ParseDuration(s.words[1])
		require.NoError(s.t, err)
		s.now = s.now.Add(d)
		s.Expire()
	default:
		s.t.Fatalf("unknown line %q", line)
	}
	s.report()
}

func (s *script) frame() wire.Frame {
	ref := s.ref()
	switch name := s.words[1]; name {
	case "DETAIL":
		return wire.Detail{Ref: ref, Code: wire.Code(s.number("code", 0))}
	case "DRAIN":
		return wire.Drain{}
	case "BARRIER":
		return wire.Barrier{ID: uint16(s.number("id", 0)), Parent: s.number("parent", 0), Released: s.has("released")}
	case "SYNC":
		return wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{
			CheckpointEntityId: &ref.ID, ScopeId: new(uint32(ref.Scope)), SequenceNumber: new(uint64(s.number("seq", 0))), Flags: new(s.number("flags", 0)),
		}}
	case "DIGEST":
		var finals summary
		for id := range s.number("complete", 0) {
			finals.add(s.number("from", 1)+id, wire.Complete)
		}
		return finals.digest(uint16(s.number("scope", 0)))
	default:
		require.Equal(s.t, name, s.stat().String())
		return wire.Status{Ref: ref, Stat: s.stat(), Cursor: s.number("cursor", 0)}
	}
}

// stat returns the status that a word names, or 0.
func (s *script) stat() wire.Stat {
	for stat := range wire.Abandoned + 1 {
		if s.has(stat.String()) {
			return stat
		}
	}
	return 0
}

func (s *script) policy() *pb.CompletionPolicy {
	mode, ok := s.text("mode")
	if !ok {
		return nil
	}
	return &pb.CompletionPolicy{Mode: new(pb.CompletionMode(pb.CompletionMode_value["COMPLETION_MODE_"+mode]))}
}

func short(code wire.Code) string { return strings.TrimPrefix(code.String(), "PIPESTREAM_") }

func (s *script) report() {
	if s.Err() != nil && !s.closed {
		s.closed = true
		s.say("! close %s", short(s.Err().Code))
	}
	for _, f := range output(s.t, s.Ledger) {
		s.say("> %s", describe(f))
	}
	for _, e := range s.TakeEvents(nil) {
		switch {
		case s.closed:
		case e.Kind == Started:
			s.say("! start %v", e.In.Ref)
		case e.Kind == Gathered:
			s.say("! gather %v", e.In.Ref)
		case e.Kind == Resolved && e.Out.Err != nil && e.Out.Err.Stat != 0:
			s.say("! %v %v", e.Out.Err.Stat, e.Out.Ref)
		case e.Kind == Resolved && e.Out.Err != nil:
			s.say("! failed %v %s", e.Out.Ref, short(e.Out.Err.Code))
		case e.Kind == Resolved:
			s.say("! complete %v results=%d", e.Out.Ref, len(e.Out.Results))
		}
	}
	s.syncs = slices.DeleteFunc(s.syncs, func(sync *Sync) bool {
		if sync.Err != nil {
			s.say("! sync %s", short(sync.Err.Code))
		} else if sync.Done {
			s.say("! synced")
		}
		return sync.Done
	})
}

func describe(f wire.Frame) string {
	switch f := f.(type) {
	case wire.Status:
		text := fmt.Sprintf("%v %v", f.Stat, f.Ref)
		if f.Cursor != 0 {
			text += fmt.Sprintf(" cursor=%d", f.Cursor)
		}
		return text
	case wire.Detail:
		return fmt.Sprintf("DETAIL %v %s", f.Ref, short(f.Code))
	case wire.Digest:
		return fmt.Sprintf("DIGEST scope=%d complete=%d failed=%d", f.Scope, f.Succeeded, f.Failed)
	case wire.Barrier:
		return fmt.Sprintf("BARRIER id=%d parent=%d released=%v", f.ID, f.Parent, f.Released)
	case wire.Checkpoint:
		return fmt.Sprintf("SYNC %v seq=%d flags=%d", f.Last(), f.GetSequenceNumber(), f.GetFlags())
	}
	return strings.ToUpper(strings.TrimPrefix(fmt.Sprintf("%T", f), "wire."))
}
