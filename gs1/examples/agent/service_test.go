package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/gs1/gs1http"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t *testing.T, dir string, keep time.Duration) (s *service, url string) {
	s = &service{name: "a", model: scriptedModel(0)}
	require.NoError(t, s.open(must(gs1.OpenFeed(dir, &gs1.Options{KeepEnded: keep, OnFrame: s.takeCommand}))))
	server := httptest.NewServer(s.routes())
	t.Cleanup(func() {
		require.NoError(t, s.close())
		server.Close()
	})
	return s, server.URL
}

// A tab does what the page does.
type tab struct {
	*gs1.Follower
	t         *testing.T
	ctx       context.Context
	url, user string
}

func openTab(t *testing.T, url, user string) *tab {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	opts := &gs1http.Options{Header: http.Header{"Authorization": {"Bearer " + user}}, GS1: &gs1.Options{Cursor: gs1.CursorLatest}}
	follower := must(gs1http.Follow(ctx, url+"/events", opts))
	t.Cleanup(func() { _ = follower.Close() })
	return &tab{follower, t, ctx, url, user}
}

func (b *tab) ask(prompt string) {
	req := must(http.NewRequestWithContext(b.ctx, http.MethodPost, b.url+"/runs", strings.NewReader(prompt)))
	req.Header.Set("Authorization", "Bearer "+b.user)
	resp := must(http.DefaultClient.Do(req))
	defer resp.Body.Close()
	require.Equal(b.t, http.StatusAccepted, resp.StatusCode)
}

// next waits until a run has a tool call waiting, or has ended.
func (b *tab) next(final bool) (uint64, run) {
	for {
		u := must(b.Recv(b.ctx))
		state := must(glyph.As[run](u.State))
		require.Equal(b.t, b.user, state.User)
		if final && u.Final || !final && state.Tool != "" {
			return u.SID, state
		}
	}
}

func (b *tab) send(sid uint64, command string) error {
	return b.Send(b.ctx, sid, gs1.CustomEvent{Type: command})
}

func TestEachUserSeesAndSteersOnlyTheirOwnRuns(t *testing.T) {
	_, url := start(t, t.TempDir(), time.Hour)
	_, err := gs1http.Follow(t.Context(), url+"/events", nil)
	require.ErrorIs(t, err, gs1.ErrRefused)

	other := openTab(t, url, "other")
	for command, want := range map[string]run{
		"Approve": {Status: "done", Answer: approved},
		"Deny":    {Status: "done", Answer: denied},
		"Cancel":  {Status: "cancelled"},
	} {
		owner := openTab(t, url, command)
		owner.ask("why?")
		sid, waiting := owner.next(false)
		require.Equal(t, `search("why?")`, waiting.Tool)
		require.ErrorIs(t, other.send(sid, command), gs1.ErrRefused)
		require.ErrorContains(t, owner.send(sid, "Other"), "has to be Cancel")

		reloaded := openTab(t, url, command)
		_, state := reloaded.next(false)
		require.Equal(t, waiting, state)
		require.NoError(t, reloaded.send(sid, command))
		for _, b := range []*tab{owner, reloaded} {
			_, state := b.next(true)
			require.Equal(t, want.Status, state.Status)
			require.Equal(t, fmt.Sprintf(opening, "why?")+want.Answer, state.Answer)
		}
		require.ErrorIs(t, owner.send(sid, command), gs1.ErrRefused)
	}
	require.Zero(t, other.Stats().Received)
}

func TestRunsEndWithTheirServer(t *testing.T) {
	dir := t.TempDir()
	s, url := start(t, dir, time.Hour)
	b := openTab(t, url, "one")
	b.ask("stopped")
	b.next(false)
	require.NoError(t, s.feed.Stream(1).Set(t.Context(), run{User: "two", Server: "a", Status: statusRunning})) // as a crash leaves it
	require.NoError(t, s.feed.Stream(2).Set(t.Context(), run{User: "three", Server: "b", Status: statusRunning}))
	require.NoError(t, s.close())
	_, state := b.next(true)
	require.Equal(t, "interrupted", state.Status)

	s, url = start(t, dir, time.Hour)
	for _, user := range []string{"one", "two"} {
		_, state := openTab(t, url, user).next(true)
		require.Equal(t, "interrupted", state.Status)
	}
	require.Equal(t, []uint64{2}, s.feed.OpenSIDs())
}

func TestAnEndedRunExpires(t *testing.T) {
	_, url := start(t, t.TempDir(), time.Millisecond)
	b := openTab(t, url, "one")
	b.ask("why?")
	sid, _ := b.next(false)
	require.NoError(t, b.send(sid, "Deny"))
	for _, err := range b.All(b.ctx) {
		if err != nil {
			require.ErrorIs(t, err, gs1.ErrRemoved)
			break
		}
	}
	for u, err := range openTab(t, url, "one").CatchUp(b.ctx) {
		t.Fatal("a new page is sent", u, err)
	}
}
