package signaling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// Options configure a [Server] or a [Client]. Nil and the zero value give the defaults.
type Options struct {
	// Allow, unless it is nil, has a key for each peer that may join a Server's sessions,
	// with those that it may address. By default anyone may join, and address anyone.
	Allow map[lazily.PeerID][]lazily.PeerID
	// Authenticate, if set, decides whether a request may join as that peer.
	// Without it, an ID is only a claim, whatever Allow says.
	Authenticate func(r *http.Request, session string, id lazily.PeerID) error
	// OriginPatterns names other hosts whose pages may connect, as for [path.Match].
	OriginPatterns []string
	// MaxConns bounds a Server's connections. The default is 10,000.
	MaxConns int
	// Logger is told of a Server's connections that fail. By default nothing is logged.
	Logger *slog.Logger

	// Header is sent by a Client, and is the place for credentials.
	Header http.Header
	// Client makes the request of Join. The default is [http.DefaultClient].
	Client *http.Client

	// MaxMessageBytes is the largest message. A Server also closes on a peer that has
	// left four times as much unread. The default is 1 MiB.
	MaxMessageBytes int
	// Timeout is how long the other end may leave pings unanswered. The default is 30 seconds.
	Timeout time.Duration
}

func (o *Options) withDefaults() Options {
	opts := *cmp.Or(o, new(Options))
	opts.MaxConns = framing.Limit(opts.MaxConns, 10_000)
	opts.MaxMessageBytes = framing.Limit(opts.MaxMessageBytes, 1<<20)
	opts.Timeout = cmp.Or(max(opts.Timeout, 0), 30*time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	return opts
}

// A Server is an http.Handler with a WebSocket at /session/ID, and "ok" at /health.
// To have those below another path, use [http.StripPrefix].
// A connection ends with its request's context.
type Server struct {
	opts  Options
	conns atomic.Int64

	mu  sync.Mutex
	hub hub
}

// NewServer returns a Server with no sessions. Each lasts while it has peers.
func NewServer(opts *Options) *Server {
	o := opts.withDefaults()
	return &Server{opts: o, hub: hub{allow: o.Allow, sessions: map[string]map[lazily.PeerID]*member{}}}
}

var sessionPath = regexp.MustCompile(`^/session/([A-Za-z0-9._-]{1,128})$`)

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conns := s.conns.Add(1)
	defer s.conns.Add(-1)
	switch match := sessionPath.FindStringSubmatch(r.URL.Path); {
	case r.URL.Path == "/health":
		_, _ = io.WriteString(w, "ok")
	case match == nil:
		http.NotFound(w, r)
	case !strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		w.Header().Set("Upgrade", "websocket")
		http.Error(w, "this is a WebSocket", http.StatusUpgradeRequired)
	case conns > int64(s.opts.MaxConns):
		http.Error(w, "the server has its limit of connections (Options.MaxConns)", http.StatusServiceUnavailable)
	default:
		ws, err := wsock.Accept(w, r, s.opts.OriginPatterns)
		if err != nil {
			return
		}
		if err := s.serve(r, ws, match[1]); !wsock.ClosedCleanly(err) && !errors.Is(err, io.EOF) && r.Context().Err() == nil {
			s.opts.Logger.Warn("signaling: connection closed", "addr", r.RemoteAddr, "error", err)
		}
	}
}

func (s *Server) serve(r *http.Request, ws *wsock.Conn, session string) error {
	var others sync.WaitGroup
	defer others.Wait()
	ctx, fail := context.WithCancelCause(r.Context())
	defer fail(nil)
	others.Go(func() { keepAlive(ctx, fail, ws, s.opts.Timeout) })
	out := &outbox{limit: 4 * s.opts.MaxMessageBytes, fail: fail, wake: make(chan struct{}, 1)}
	others.Go(func() { out.run(ctx, ws) })

	m := &member{session: session, deliver: out.add}
	defer s.locked(func() { s.hub.leave(m) })
	for {
		b, err := read(ws, s.opts.MaxMessageBytes)
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		message, err := fromClient.decode(b)
		if err != nil {
			m.refuse(CodeBadMessage, "%v", err)
			continue
		}
		vouched := message.Type != typeJoin || s.opts.Authenticate == nil || s.opts.Authenticate(r, session, message.Peer) == nil
		s.locked(func() { s.hub.handle(m, message, vouched) })
	}
}

func (s *Server) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// keepAlive closes ws when ctx ends, and ends ctx if the peer is dead.
func keepAlive(ctx context.Context, fail context.CancelCauseFunc, ws *wsock.Conn, timeout time.Duration) {
	if !ws.KeepAlive(ctx, timeout) {
		fail(fmt.Errorf("signaling: %w for %v (Options.Timeout)", lazily.ErrSilent, timeout))
	}
	ws.Abort()
}

func read(ws *wsock.Conn, limit int) ([]byte, error) {
	ws.SetReadLimit(int64(limit))
	_, b, err := ws.Read(context.Background())
	if ws.Heard(); errors.Is(err, websocket.ErrMessageTooBig) {
		err = fmt.Errorf("signaling: a message is above the limit of %d bytes (Options.MaxMessageBytes)", limit)
	}
	return b, err
}
