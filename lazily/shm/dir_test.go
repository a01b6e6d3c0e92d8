//go:build unix

package shm_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/shm"
)

const capacity = 1 << 20

// TestMain lets the test binary be the other process.
func TestMain(m *testing.M) {
	dir := shm.Dir{Path: os.Getenv("ARENAS"), Capacity: capacity}
	switch os.Getenv("ROLE") {
	case "producer":
		g := graph.New(nil)
		n := graph.NewCell(g, 1, nil)
		graph.NewSignal(g, func(t *graph.Tracker) ([]byte, error) { return blob(n.Read(t)), nil }, nil)
		_ = lazily.NewServer(g, &lazily.Options{SharedMemory: dir, Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes()}, nil
		}}).ServeConn(context.Background(), lazily.Join(os.Stdin, os.Stdout))
	case "creator":
		arena := must(dir.Create(1))
		fmt.Println("created")
		_, _ = io.ReadAll(os.Stdin)
		arena.Close()
	default:
		os.Exit(m.Run())
	}
}

// blob is a third of an arena, or for a negative n more than one.
func blob(n int) []byte {
	if n < 0 {
		return make([]byte, capacity)
	}
	return bytes.Repeat([]byte{byte(n)}, capacity/3)
}

func child(t *testing.T, role string, dir shm.Dir) (*exec.Cmd, io.ReadCloser, io.WriteCloser) {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), "ROLE="+role, "ARENAS="+dir.Path)
	stdout, stdin := must(cmd.StdoutPipe()), must(cmd.StdinPipe())
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	return cmd, stdout, stdin
}

func newDir(t *testing.T) shm.Dir {
	return shm.Dir{Path: filepath.Join(t.TempDir(), "arenas"), Capacity: capacity}
}

// A meddler gets at the replica's arena before each read.
type meddler struct {
	shm.Dir
	lazily.Arena
	file   *os.File
	before chan func(*os.File)
}

func (m *meddler) Create(id lazily.PeerID) (_ lazily.Arena, err error) {
	m.Arena = must(m.Dir.Create(id))
	m.file, err = os.OpenFile(filepath.Join(m.Path, fmt.Sprint(id, ".arena")), os.O_RDWR, 0)
	return m, err
}

func (m *meddler) Get(refs ...lazily.BlobRef) ([][]byte, error) {
	select {
	case meddle := <-m.before:
		meddle(m.file)
	default:
	}
	return m.Arena.Get(refs...)
}

func TestBlobsBetweenProcesses(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	m := &meddler{Dir: newDir(t), before: make(chan func(*os.File), 1)}
	m.before <- func(f *os.File) { _ = f.Truncate(100) } // under the very first Snapshot
	_, stdout, stdin := child(t, "producer", m.Dir)
	r := must(lazily.Attach(ctx, lazily.Join(stdout, stdin), &lazily.Options{SharedMemory: m}))
	defer r.Close()
	require.Empty(t, must(os.ReadDir(m.Path)), "the arena has no name any more")
	require.EqualValues(t, 0o600, must(m.file.Stat()).Mode())
	set := func(n int, gaps, blobs int64) {
		t.Helper()
		require.NoError(t, lazily.Set(ctx, r, 1, n))
		for change, err := range r.Changes(ctx) {
			if require.NoError(t, err); change.Live && bytes.Equal(blob(n), must(lazily.Get[[]byte](r, 2))) {
				break
			}
		}
		require.Equal(t, []int64{gaps, blobs}, []int64{r.Stats().Gaps, r.Stats().Blobs})
	}
	set(2, 1, 1)
	set(-1, 1, 1)

	m.before <- func(f *os.File) { _, _ = f.WriteAt(make([]byte, capacity), 0) }
	set(3, 2, 1)
	set(4, 2, 2)

	// The producer laps a replica that is held up.
	m.before <- func(f *os.File) {
		for _, n := range []int{6, 7, 8} {
			_ = lazily.Set(ctx, r, 1, n)
		}
		for seen := make([]byte, capacity); !bytes.Contains(seen, blob(8)) && ctx.Err() == nil; {
			_, _ = f.ReadAt(seen, 0)
		}
	}
	require.NoError(t, lazily.Set(ctx, r, 1, 5))
	require.Eventually(t, func() bool { return r.Stats().Gaps == 3 }, time.Minute, time.Millisecond)
	set(8, 3, 2)
}

func TestValuesGoInlineWithoutACommonFolder(t *testing.T) {
	_, stdout, stdin := child(t, "producer", newDir(t))
	dir := newDir(t)
	r := must(lazily.Attach(t.Context(), lazily.Join(stdout, stdin), &lazily.Options{SharedMemory: dir}))
	require.Equal(t, blob(1), must(lazily.Get[[]byte](r, 2)))
	require.Zero(t, r.Stats().Blobs)
	r.Close()
	require.Empty(t, must(os.ReadDir(dir.Path)))
}

func TestArenasDoNotPileUpAcrossCrashes(t *testing.T) {
	dir := newDir(t)
	cmd, stdout, _ := child(t, "creator", dir)
	must(bufio.NewReader(stdout).ReadString('\n'))
	require.NoError(t, must(dir.Create(2)).Close())
	require.Len(t, must(os.ReadDir(dir.Path)), 1, "its creator is alive")
	require.NoError(t, cmd.Process.Kill())
	_ = cmd.Wait()
	require.NoError(t, must(dir.Create(2)).Close())
	require.Empty(t, must(os.ReadDir(dir.Path)))
}

func TestFolderHasToBePrivate(t *testing.T) {
	dir := newDir(t)
	defer must(dir.Create(1)).Close()
	link := shm.Dir{Path: dir.Path + "-link"}
	require.NoError(t, os.Symlink(dir.Path, link.Path))
	_, err := link.Open(1)
	require.ErrorContains(t, err, "only this user")

	require.NoError(t, must(dir.Open(1)).Close())
	_, err = dir.Open(1)
	require.ErrorIs(t, err, os.ErrNotExist)
	require.NoError(t, os.Chmod(dir.Path, 0o750))
	_, err = dir.Create(2)
	require.ErrorContains(t, err, "only this user")
}
