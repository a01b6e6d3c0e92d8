package main

import (
	"context"
	"embed"
	"errors"
	"io"
	"iter"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

//go:embed index.html
var page embed.FS

const maxPromptBytes = 4 << 10

// A service runs the agent for its users. Each run is a SID of one feed.
type service struct {
	name  string
	model model
	feed  *gs1.Feed

	running context.Context // ends the runs
	stop    context.CancelCauseFunc
	runs    sync.WaitGroup
}

// open has the service take over a feed, which may have runs from before and from other servers.
func (s *service) open(feed *gs1.Feed) error {
	s.feed = feed
	s.running, s.stop = context.WithCancelCause(context.Background())

	for _, sid := range feed.OpenSIDs() {
		if state, _ := feed.Stream(sid).State(); state.Get("server").Text() == s.name {
			finish(s.running, feed.Stream(sid), errInterrupted) // a crash has left it
		}
	}

	runs, err := feed.Follow(s.running, gs1.CursorLatest)
	if err != nil {
		return err
	}
	s.grant(runs.CatchUp(s.running))
	go func() {
		defer runs.Close()
		s.grant(runs.All(s.running))
	}()
	return nil
}

// grant lets each run's user see it here, whichever server has it.
func (s *service) grant(updates iter.Seq2[gs1.Update, error]) {
	for u, err := range updates {
		if err == nil && u.Kind == gs1.KindDoc {
			s.feed.View(u.State.Get("user").Text()).Add(u.SID)
		}
	}
}

// close ends the runs, and waits until their users know.
func (s *service) close() error {
	s.stop(errInterrupted)
	s.runs.Wait()
	return s.feed.Close()
}

func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(page))
	mux.Handle("/gs1.js", gs1http.Script())
	mux.Handle("/events", gs1http.SSE(s.feed, &gs1http.Options{View: s.viewOf}))
	mux.HandleFunc("POST /runs", s.startRun)
	return mux
}

// userOf stands in for a real login: it takes a request's token for its user's name.
func userOf(r *http.Request) (string, error) {
	user, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !ok {
		return "", errors.New("the request names no user")
	}
	return user, nil
}

func (s *service) viewOf(r *http.Request) (*gs1.View, error) {
	user, err := userOf(r)
	return s.feed.View(user), err
}

func (s *service) startRun(w http.ResponseWriter, r *http.Request) {
	user, err := userOf(r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusForbidden)
		return
	}
	prompt, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxPromptBytes))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}

	sid := rand.Uint64N(gs1.ControlSID)
	state := run{User: user, Server: s.name, Started: time.Now(), Prompt: string(prompt), Status: statusRunning}
	if err := s.feed.Stream(sid).Set(s.running, state); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	s.runs.Go(func() {
		err := s.answer(s.running, sid, state.Prompt)
		finish(s.running, s.feed.Stream(sid), err)
	})
	w.WriteHeader(http.StatusAccepted)
}
