//go:build unix

package claimdb_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

// These tests run this binary as a processor, whose folder is in the first variable.
const (
	envDir   = "CLAIMDB_TEST_DIR"
	envFault = "CLAIMDB_TEST_FAULT"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(envDir); dir != "" {
		runProcessor(dir, os.Getenv(envFault))
	}
	os.Exit(m.Run())
}

const fileLimit = 100 << 10

func runProcessor(dir, fault string) {
	if fault == "full disk" {
		Must(0, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: fileLimit, Max: fileLimit}))
	}
	store := &mortal{ClaimStore: Must(claimdb.Open(filepath.Join(dir, "state"), nil)), dieAt: fault}
	socket := Must(net.ListenPacket("udp", "127.0.0.1:0"))
	fmt.Println(socket.LocalAddr())
	server := &pipestream.Server{TLSConfig: Must(certs.Load(dir, certs.Server)), Options: &pipestream.Options{Claims: store}}
	server.Handler = pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if e.Claim != 0 {
			defer store.pass("in the handler")
		}
		return deferOnce(ctx, w, e)
	})
	panic(server.Serve(context.Background(), socket))
}

// A mortal store gets SIGKILL at one point of its work.
type mortal struct {
	pipestream.ClaimStore
	dieAt string
}

func (m *mortal) pass(point string) {
	if point == m.dieAt {
		Must(0, syscall.Kill(os.Getpid(), syscall.SIGKILL))
		select {}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (m *mortal) Add(ctx context.Context, c pipestream.StoredClaim, payload io.Reader) error {
	defer m.pass("after storing")
	return m.ClaimStore.Add(ctx, c, io.MultiReader(io.LimitReader(payload, c.Size/2), readerFunc(func(p []byte) (int, error) {
		m.pass("inside the payload")
		return payload.Read(p)
	})))
}

func (m *mortal) Lease(ctx context.Context, id pipestream.ClaimID) (pipestream.ClaimLease, error) {
	defer m.pass("after the lease")
	lease, err := m.ClaimStore.Lease(ctx, id)
	return mortalLease{lease, m}, err
}

type mortalLease struct {
	pipestream.ClaimLease
	store *mortal
}

func (l mortalLease) Spend(ctx context.Context) error {
	l.store.pass("before spending")
	defer l.store.pass("after spending")
	return l.ClaimLease.Spend(ctx)
}

// A site is a folder, and the processors that run on it one after another.
type site struct {
	*testing.T
	dir string
	tls *tls.Config
}

func newSite(t *testing.T) site {
	dir := t.TempDir()
	require.NoError(t, Must(certs.Generate(nil, time.Hour)).Write(dir, false))
	return site{t, dir, Must(certs.Load(dir, certs.Client))}
}

// start returns a connection that is closed when the processor dies, since UDP would take an idle timeout to tell.
func (s site) start(fault string) (conn *pipestream.Conn, kill func()) {
	cmd := exec.Command(Must(os.Executable()))
	cmd.Env, cmd.Stderr = append(os.Environ(), envDir+"="+s.dir, envFault+"="+fault), s.Output()
	stdout := bufio.NewReader(Must(cmd.StdoutPipe()))
	require.NoError(s, cmd.Start())
	dead := make(chan struct{})
	kill = func() {
		_ = cmd.Process.Kill()
		<-dead
	}
	addr, _ := stdout.ReadString('\n')
	conn, err := pipestream.Dial(Context(s), "pipestream://"+strings.TrimSpace(addr)+"/test", s.tls, nil)
	go func() {
		defer close(dead)
		if _ = cmd.Wait(); conn != nil {
			_ = conn.Close()
		}
	}()
	s.Cleanup(kill)
	require.NoError(s, err)
	return conn, kill
}

func (s site) send(conn *pipestream.Conn, payload string) (pipestream.ClaimID, error) {
	_, err := conn.Process(Context(s), nil, pipestream.Header{}, strings.NewReader(payload))
	if e, ok := errors.AsType[*pipestream.Error](err); ok && e.Claim != nil {
		return e.Claim.ID, nil
	}
	return 0, err
}

func (s site) redeem(conn *pipestream.Conn, id pipestream.ClaimID) (string, error) {
	var result strings.Builder
	_, err := conn.Redeem(Context(s), &result, id)
	return strings.TrimPrefix(result.String(), "  state "), err
}

func TestKilledWhileDeferring(t *testing.T) {
	s := newSite(t)
	conn, kill := s.start("")
	id := Must(s.send(conn, "kept"))
	kill()
	for _, point := range []string{"inside the payload", "after storing"} {
		conn, kill = s.start(point)
		_, err := s.send(conn, "its sender is told that it failed, "+point)
		require.ErrorIs(t, err, pipestream.CodeCanceled)
		kill()
	}
	conn, _ = s.start("")
	require.Equal(t, "kept", Must(s.redeem(conn, id)))
	require.Equal(t, []string{nameOf("its sender is told that it failed, after storing")}, payloads(filepath.Join(s.dir, "state")), "which will expire")
}

func TestKilledWhileRedeeming(t *testing.T) {
	s := newSite(t)
	conn, kill := s.start("")
	id := Must(s.send(conn, "payload"))
	kill()
	for _, point := range []string{"after the lease", "in the handler", "before spending", "after spending"} {
		conn, kill = s.start(point)
		Must(conn.Query(Context(t), id)) // so the result of the last attempt, if there was one, does not count
		result, err := s.redeem(conn, id)
		require.Error(t, err)
		require.Equal(t, strings.HasSuffix(point, "spending"), errors.Is(err, pipestream.ErrMaybeSpent), point)
		require.Equal(t, strings.HasSuffix(point, "spending"), result == "payload", point)
		kill()
	}
	conn, _ = s.start("")
	_, err := s.redeem(conn, id)
	require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
}

// Clients defer and redeem while their processor is killed again and again. Each payload comes back exactly once.
func TestKilledAtRandom(t *testing.T) {
	type work struct {
		payload, unsure string
		claim           pipestream.ClaimID
		results         []string
	}
	s, rng, all := newSite(t), rand.New(rand.NewPCG(1, 1)), make([]work, 60)
	for i := range all {
		all[i].payload = fmt.Sprint("payload ", i)
	}
	step := func(conn *pipestream.Conn, w *work) error {
		if w.claim == 0 {
			id, err := s.send(conn, w.payload)
			w.claim = id
			return err
		}
		result, err := s.redeem(conn, w.claim)
		switch {
		case err == nil:
			w.results, w.unsure = append(w.results, result), ""
		case errors.Is(err, pipestream.ErrMaybeSpent):
			w.unsure = result
		case errors.Is(err, pipestream.CodeClaimNotFound) && w.unsure != "":
			w.results, w.unsure = append(w.results, w.unsure), ""
		}
		return err
	}
	for round := range 9 {
		conn, kill := s.start("")
		stepped := make(chan struct{}, 3*len(all))
		var clients sync.WaitGroup
		for i := range all {
			clients.Go(func() {
				// Once it has its result, it tries again, and has to be refused.
				for step(conn, &all[i]) == nil {
					stepped <- struct{}{}
				}
				stepped <- struct{}{}
			})
		}
		if round < 8 {
			for range 1 + rng.IntN(20+5*round) {
				<-stepped
			}
			kill()
		}
		clients.Wait()
	}
	for _, w := range all {
		require.Equal(t, []string{w.payload}, w.results)
	}
}

// A limit on the size of files fails writes as a full disk does.
func TestFullDiskFailsOnlyThatEntity(t *testing.T) {
	s := newSite(t)
	conn, kill := s.start("full disk")
	_, err := claimdb.Open(filepath.Join(s.dir, "state"), nil)
	require.ErrorIs(t, err, claimdb.ErrLocked)

	_, err = s.send(conn, strings.Repeat("x", 2*fileLimit))
	require.ErrorContains(t, err, "it could not be deferred")
	claims := map[pipestream.ClaimID]string{}
	for err = nil; err == nil; { // until the database cannot grow
		var id pipestream.ClaimID
		payload := fmt.Sprint(len(claims))
		if id, err = s.send(conn, payload); err == nil {
			claims[id] = payload
		}
	}
	require.ErrorIs(t, err, pipestream.CodeInternal)
	require.NotEmpty(t, claims)
	require.Len(t, payloads(filepath.Join(s.dir, "state")), len(claims))
	for id := range claims {
		Must(conn.Query(Context(t), id))
	}
	kill()

	conn, _ = s.start("")
	for id, payload := range claims {
		require.Equal(t, payload, Must(s.redeem(conn, id)))
	}
}
