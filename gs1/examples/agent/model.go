package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"
)

// A model writes its answer to a prompt token by token. It calls a tool only if approve lets it.
type model func(ctx context.Context, prompt string, answer io.Writer, approve func(call string) (bool, error)) error

const (
	opening  = "Let me think about “%s”. I know some of this, but a search would bring it up to date. "
	approved = "The search found three pages that agree: a stream survives a reconnect if each client has a cursor, " +
		"and a late one is sent the state."
	denied = "Without the search, I can only say that it depends."
)

// scriptedModel stands in for a real one. It takes pause for each word.
func scriptedModel(pause time.Duration) model {
	return func(ctx context.Context, prompt string, answer io.Writer, approve func(string) (bool, error)) error {
		if err := say(ctx, answer, fmt.Sprintf(opening, prompt), pause); err != nil {
			return err
		}
		ok, err := approve(fmt.Sprintf("search(%q)", prompt))
		if err != nil {
			return err
		}
		if !ok {
			return say(ctx, answer, denied, pause)
		}
		return say(ctx, answer, approved, pause)
	}
}

func say(ctx context.Context, w io.Writer, text string, pause time.Duration) error {
	for word := range strings.SplitAfterSeq(text, " ") {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if _, err := io.WriteString(w, word); err != nil {
			return err
		}
	}
	return nil
}
