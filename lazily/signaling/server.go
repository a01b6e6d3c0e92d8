package signaling

import (
	"context"
	"errors"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// A Server is an http.Handler with a WebSocket at /session/ID, and "ok" at /health.
// To have those below another path, use [http.StripPrefix].
//
// A connection ends with its request's context. The peer first gets the messages that
// were queued for it, unless it takes nothing for [Options.Timeout].
type Server struct {
	opts  Options
	conns atomic.Int64 // This many requests are being served.

	mu  sync.Mutex // It guards the hub and its members, and is never held across I/O.
	hub hub
}

// NewServer returns a Server with no sessions. Each session lasts while it has peers.
func NewServer(opts *Options) *Server {
	o := opts.withDefaults()
	return &Server{
		opts: o,
		hub:  hub{allow: o.Allow, sessions: make(map[string]session)},
	}
}

var sessionPath = regexp.MustCompile(`^/session/([A-Za-z0-9._-]{1,128})$`)

// ServeHTTP implements http.Handler. For a WebSocket, it returns once the connection has ended.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conns := s.conns.Add(1)
	defer s.conns.Add(-1)

	if r.URL.Path == "/health" {
		_, _ = io.WriteString(w, "ok")
		return
	}
	match := sessionPath.FindStringSubmatch(r.URL.Path)
	if match == nil {
		http.NotFound(w, r)
		return
	}
	if !strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		w.Header().Set("Upgrade", "websocket")
		http.Error(w, "this is a WebSocket", http.StatusUpgradeRequired)
		return
	}
	if conns > int64(s.opts.MaxConns) {
		http.Error(w, "the server has its limit of connections (Options.MaxConns)", http.StatusServiceUnavailable)
		return
	}

	ws, err := wsock.Accept(w, r, s.opts.OriginPatterns)
	if err != nil {
		return // Accept has written the response.
	}
	err = s.serveConn(r, ws, match[1])
	if !errors.Is(err, io.EOF) && r.Context().Err() == nil {
		s.opts.Logger.Warn("signaling: connection closed", "addr", r.RemoteAddr, "error", err)
	}
}

// serveConn reads the messages of one connection, and returns the reason why it ended.
func (s *Server) serveConn(r *http.Request, ws *wsock.Conn, sessionName string) error {
	var background sync.WaitGroup
	defer background.Wait()
	sock := newSocket(ws, s.opts.MaxMessageBytes, s.opts.Timeout)
	defer sock.close()

	out := newOutbox(sock, s.opts.MaxMessageBytes)
	background.Go(out.writeLoop)
	background.Go(func() {
		select {
		case <-r.Context().Done():
			s.dismiss(r, sock, out)
		case <-sock.ctx.Done():
		}
	})

	m := &member{session: sessionName, deliver: out.add}
	defer s.leave(m)
	for {
		b, err := sock.read()
		if err != nil {
			return err
		}
		// A peer that is being dismissed is read only to see its goodbye.
		if r.Context().Err() == nil {
			s.handle(r, m, b)
		}
	}
}

// dismiss ends a connection once its peer has the messages that were queued for it.
func (s *Server) dismiss(r *http.Request, sock *socket, out *outbox) {
	err := out.flush()
	if err == nil {
		err = sock.drain(context.Background(), websocket.StatusGoingAway)
	}
	if errors.Is(err, graceful.ErrStalled) {
		s.opts.Logger.Warn("signaling: messages are dropped", "addr", r.RemoteAddr, "error", err)
	}
	sock.close()
}

// handle acts on one message from a member, whose connection began with r.
func (s *Server) handle(r *http.Request, from *member, b []byte) {
	m, err := fromClient.decode(b)
	if err != nil {
		from.refuse(CodeBadMessage, "%v", err)
		return
	}
	switch m.Type {
	case typeJoin:
		s.join(r, from, m.Peer)
	case typeLeave:
		s.leave(from)
	default:
		s.forward(from, m)
	}
}

func (s *Server) join(r *http.Request, m *member, id lazily.PeerID) {
	// The application's check may be slow, so it comes before the lock.
	authenticated := s.authenticate(r, m.session, id)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.hub.join(m, id, authenticated)
}

// authenticate reports whether the application lets a request join a session as the peer id.
func (s *Server) authenticate(r *http.Request, sessionName string, id lazily.PeerID) bool {
	if s.opts.Authenticate == nil {
		return true
	}
	err := guard.Call("Options.Authenticate", func() error {
		return s.opts.Authenticate(r, sessionName, id)
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		s.opts.Logger.Error("signaling: a join is refused", "addr", r.RemoteAddr, "error", crash)
	}
	return err == nil
}

func (s *Server) leave(m *member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hub.leave(m)
}

func (s *Server) forward(from *member, m Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hub.forward(from, m)
}
