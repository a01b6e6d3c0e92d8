package lazily_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/lazily"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// bounded turns a hang into a failure.
func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t testing.TB, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, time.Millisecond)
}

func everything(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes()}, nil
}

// newState has a cell for each value, from 1 on.
func newState(values ...string) *lazily.State {
	s := &lazily.Snapshot{Epoch: 7}
	for i, v := range values {
		id := lazily.NodeID(i + 1)
		s.Nodes, s.Roots = append(s.Nodes, lazily.Node{ID: id, TypeTag: "string", Value: text(v)}), append(s.Roots, id)
	}
	state := new(lazily.State)
	return must(state, state.Replace(s))
}

func newServer(t testing.TB, producer lazily.Producer, opts lazily.Options) *lazily.Server {
	if opts.Authorize == nil {
		opts.Authorize = everything
	}
	s := lazily.NewServer(producer, &opts)
	t.Cleanup(func() { s.Close() })
	return s
}

func inMemory(s *lazily.Server) lazily.Dialer {
	return func(context.Context) (io.ReadWriteCloser, error) {
		near, far := net.Pipe()
		go s.ServeConn(context.Background(), far) //nolint:errcheck // the replica tells
		return near, nil
	}
}

func connect(t testing.TB, dial lazily.Dialer, opts lazily.Options) *lazily.Replica {
	t.Helper()
	r, err := lazily.Connect(bounded(t), dial, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

// values returns all of a view's, in the order of IDs.
func values(v lazily.View) (all []string) {
	for _, n := range v.Snapshot().Nodes {
		all = append(all, string(n.Value.Payload))
	}
	return all
}

func awaitValues(t testing.TB, r *lazily.Replica, want ...string) {
	t.Helper()
	for _, err := range r.Changes(bounded(t)) {
		if require.NoError(t, err, "it has %.20q", values(r)); assert.ObjectsAreEqual(want, values(r)) {
			return
		}
	}
}

// end returns why the replica has ended, once it has.
func end(t testing.TB, r *lazily.Replica) (err error) {
	for _, err = range r.Changes(bounded(t)) { //nolint:revive // the last is wanted
	}
	return err
}

func framed(payload string) []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(len(payload))), payload...)
}

// A tapped connection shows a test what is read, and lets it hold that up.
type tapped struct {
	io.ReadWriteCloser
	onRead func([]byte)
}

func (c tapped) Read(p []byte) (int, error) {
	n, err := c.ReadWriteCloser.Read(p)
	c.onRead(p[:n])
	return n, err
}

// A cable remembers its last connection, and can be moved to another server.
type cable struct {
	mu   sync.Mutex
	to   lazily.Dialer
	last io.Closer
}

func (c *cable) dial(ctx context.Context) (io.ReadWriteCloser, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	conn, err := c.to(ctx)
	if err == nil {
		c.last = conn
	}
	return conn, err
}

func (c *cable) move(to lazily.Dialer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.to = to
	c.last.Close()
}

// A journal is a log that a test can wait on.
type journal chan string

func (j journal) Write(p []byte) (int, error) {
	select {
	case j <- string(p):
	default:
	}
	return len(p), nil
}
