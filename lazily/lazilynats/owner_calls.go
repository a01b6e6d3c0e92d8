package lazilynats

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

var (
	errForgotten  = fmt.Errorf("%w: the owner has forgotten the request", lazily.ErrOutcomeUnknown)
	errNoCommands = fmt.Errorf("%w: the owner has no Options.OnCommand", lazily.ErrDenied)
	errNoEditor   = fmt.Errorf("lazilynats: the owner takes one cell at a time, with no old value: %w", errors.ErrUnsupported)
)

// A runningCall is a call that has no reply yet.
type runningCall struct {
	done  chan struct{} // This is closed once reply is set.
	reply writeReply
}

// handleCallLocked answers a request for a call that has no reply yet, and starts the call if it is new.
// Calls run beside each other and beside writes, so that a slow one holds up only its own sender.
func (s *writeServer) handleCallLocked(id string, msg *nats.Msg) error {
	attempt, err := decodeAttempt(msg.Header)
	if err != nil {
		return err
	}

	call := s.running[id]
	if call == nil {
		forgotten := s.answered - uint64(s.ids.Len())
		if attempt.Repeat && forgotten > attempt.Since {
			respond(msg, s.owner.reply(errForgotten))
			return nil
		}
		if len(s.running) >= s.owner.channel.opts.MaxCalls {
			respond(msg, writeReply{Busy: true})
			return nil
		}
		call = s.startLocked(id, msg)
	}

	s.goroutines.Go(func() {
		select {
		case <-call.done:
			respond(msg, call.reply)
		case <-time.After(attempt.Wait):
			respond(msg, writeReply{Working: true})
		}
	})
	return nil
}

// startLocked runs a call on a goroutine of its own, and remembers its reply.
func (s *writeServer) startLocked(id string, msg *nats.Msg) *runningCall {
	call := &runningCall{done: make(chan struct{})}
	s.running[id] = call
	s.goroutines.Go(func() {
		reply := s.owner.runCall(msg)

		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.running, id)
		call.reply = s.rememberLocked(id, reply)
		close(call.done)
	})
	return call
}

// runCall gives a call to the application, and returns the reply. A crash
// may have come half way, so it leaves the outcome unknown.
func (o *Owner) runCall(msg *nats.Msg) writeReply {
	var reply writeReply
	crash := guard.Isolate("Options.OnCommand or Editor.Edit", func() error {
		err := o.applyCall(msg)
		reply = o.reply(err)
		return nil
	})
	if crash != nil {
		o.channel.opts.Logger.Error("lazilynats: panic", "error", crash)
		return o.reply(fmt.Errorf("%w: %w", lazily.ErrOutcomeUnknown, crash))
	}
	return reply
}

func (o *Owner) applyCall(msg *nats.Msg) error {
	text, err := io.ReadAll(o.channel.Unpack(o.ctx, msg.Header, msg.Data))
	if err != nil {
		return fmt.Errorf("lazilynats: %w", err)
	}
	var body callBody
	if err := json.Unmarshal(text, &body); err != nil {
		return fmt.Errorf("%w: %w", lazily.ErrInvalid, err)
	}

	ctx := withSender(o.ctx, msg.Header)
	if body.Limit != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, body.Limit)
		defer cancel()
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	switch onCommand := o.channel.opts.OnCommand; {
	case body.Command != nil && onCommand == nil:
		return errNoCommands
	case body.Command != nil:
		return onCommand.Command(ctx, *body.Command)
	case o.editor == nil:
		return errNoEditor
	}
	return o.editor.Edit(ctx, decodeEdits(body.Edits))
}

// reply returns the reply to a request that has just been dealt with, and that failed unless err is nil.
func (o *Owner) reply(err error) writeReply {
	reply := writeReply{
		After:      position{Run: o.run, Count: o.backlog.latestCount()},
		TakesCalls: true,
		TakesEdits: o.editor != nil,
	}
	if err != nil {
		reply.Reason = reasons.Encode(err)
	}
	return reply
}

// editorOf returns a producer as an Editor, or nil if it is none, or only embeds one.
func editorOf(producer lazily.Producer) lazily.Editor {
	editor, ok := producer.(lazily.Editor)
	if !ok || reflect.TypeOf(editor.Self()) != reflect.TypeOf(producer) {
		return nil
	}
	return editor
}
