package main

import (
	"context"
	"errors"
	"log"
	"time"

	"github.com/triwire/triwire/gs1"
)

// A run is the state of a SID, which is all that the page needs to show it.
type run struct {
	User    string    `json:"user"`
	Server  string    `json:"server"`
	Started time.Time `json:"started"`
	Prompt  string    `json:"prompt"`
	Answer  string    `json:"answer"`
	Status  string    `json:"status"`
	Tool    string    `json:"tool"` // the call that waits for approval, if any
}

const (
	statusRunning = "running"
	statusDone    = "done"
)

// The text of a run's error becomes its status.
var (
	errCancelled   = errors.New("cancelled")
	errInterrupted = errors.New("interrupted")
)

// takeCommand puts a user's command among the run's frames, where the server that has the run finds it.
// The feed has seen to it that the run is that user's.
func (s *service) takeCommand(ctx context.Context, _ string, f gs1.Frame) error {
	stream := s.feed.Stream(f.SID)
	switch command := commandIn(f); command {
	case "Cancel":
		return stream.Emit(ctx, gs1.CustomEvent{Type: command})
	case "Approve", "Deny":
		if state, _ := stream.State(); state.Get("tool").Text() == "" {
			return errors.New("no tool call is waiting")
		}
		return stream.Emit(ctx, gs1.CustomEvent{Type: command})
	}
	return errors.New("the command has to be Cancel, Approve or Deny")
}

func commandIn(f gs1.Frame) string {
	if f.Kind != gs1.KindUI {
		return ""
	}
	event, _ := gs1.ParseEvent(f.Payload)
	custom, _ := event.(gs1.CustomEvent)
	return custom.Type
}

// answer has the model write its answer into the run's state.
func (s *service) answer(ctx context.Context, sid uint64, prompt string) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)

	own := s.feed.View("")
	own.Add(sid)
	frames, err := own.Follow(ctx, "")
	if err != nil {
		return err
	}
	defer frames.Close()
	decisions := make(chan bool, 1)
	go obey(ctx, frames, cancel, decisions)

	stream := s.feed.Stream(sid)
	text := stream.Text(ctx, "answer")
	err = s.model(ctx, prompt, text, func(call string) (bool, error) {
		return askApproval(ctx, stream, call, decisions)
	})
	return errors.Join(err, text.Close())
}

// obey acts on the commands among a run's frames.
func obey(ctx context.Context, frames *gs1.Follower, cancel context.CancelCauseFunc, decisions chan<- bool) {
	decided := false
	for u, err := range frames.All(ctx) {
		command := commandIn(u.Frame)
		switch {
		case err != nil:
			cancel(err) // a command may have been lost
		case command == "Cancel":
			cancel(errCancelled)
		case u.State.Get("tool").Text() == "":
			decided = false
		case command != "" && !decided:
			decided = true // a second click does not decide the next call
			decisions <- command == "Approve"
		}
	}
}

// askApproval shows the user a tool call, and waits for the decision.
func askApproval(ctx context.Context, stream *gs1.Stream, call string, decisions <-chan bool) (bool, error) {
	if err := stream.SetAt(ctx, call, "tool"); err != nil {
		return false, err
	}
	select {
	case approved := <-decisions:
		return approved, stream.SetAt(ctx, "", "tool")
	case <-ctx.Done():
		return false, context.Cause(ctx)
	}
}

// finish ends a run, which err has cut short unless it is nil.
func finish(ctx context.Context, stream *gs1.Stream, err error) {
	status := statusDone
	if err != nil {
		status = err.Error()
	}
	// If this fails, End tells the page so.
	_ = stream.SetAt(context.WithoutCancel(ctx), status, "status")
	if err := stream.End(ctx); err != nil {
		log.Print(err)
	}
}
