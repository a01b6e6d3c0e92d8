//go:build unix

package gs1_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

const (
	envLog       = "GS1_TEST_LOG"
	envFileLimit = "GS1_TEST_FILE_LIMIT"
)

func numbered(n int64) map[string]any {
	return map[string]any{"n": n, "pad": strings.Repeat(fmt.Sprint(n), int(n*37%900))}
}

// TestPublisherProcess is what the tests below run. It counts on from what its log has, and prints each number
// once that is published. If its disk is full, it says so, and after a line of input has room again.
func TestPublisherProcess(t *testing.T) {
	if os.Getenv(envLog) == "" {
		t.Skip("it is a child of other tests")
	}
	var room syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &room))
	opts, full := &gs1.Options{LogBytes: 100_000}, room
	if _, err := fmt.Sscan(os.Getenv(envFileLimit), &full.Cur); err == nil {
		opts = nil
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &full))
	}
	stream := must(gs1.OpenFeed(os.Getenv(envLog), opts)).Stream(1)
	for {
		state, _ := stream.State()
		n := state.Get("n").Int() + 1
		if err := stream.Set(context.Background(), numbered(n)); err == nil {
			fmt.Println(n)
		} else {
			fmt.Println(err)
			must(fmt.Scanln())
			require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &room))
		}
	}
}

type publisher struct {
	*exec.Cmd
	stdin io.Writer
	lines *bufio.Scanner
}

func startPublisher(t *testing.T, env ...string) publisher {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestPublisherProcess$")
	cmd.Env = append(os.Environ(), env...)
	p := publisher{cmd, must(cmd.StdinPipe()), bufio.NewScanner(must(cmd.StdoutPipe()))}
	require.NoError(t, cmd.Start())
	return p
}

// kill returns the last number that it said was published.
func (p publisher) kill(t *testing.T) (last int64) {
	require.NoError(t, p.Process.Kill())
	for ok := true; ok; ok = p.lines.Scan() {
		must(fmt.Sscan(p.lines.Text(), &last))
	}
	require.ErrorContains(t, p.Wait(), "killed")
	return last
}

// requireLog replays the log to a new client, and returns the last number.
func requireLog(t *testing.T, dir string, published int64) int64 {
	feed := must(gs1.OpenFeed(dir, &gs1.Options{LogBytes: 100_000}))
	defer feed.Close()
	state, _ := feed.Stream(1).State()
	last := state.Get("n").Int()
	require.Contains(t, []int64{published, published + 1}, last)

	follower := must(gs1.NewFollower(t.Context(), func(context.Context, gs1.Resume) (gs1.Conn, error) {
		near, far := net.Pipe()
		go feed.ServeConn(t.Context(), gs1.NewConn(far, far, nil)) //nolint:errcheck // the follower tells
		return gs1.NewConn(near, near, nil), nil
	}, nil))
	defer follower.Close()
	for n := int64(0); n < last; {
		u, err := follower.Recv(t.Context())
		if n == 0 && err != nil {
			require.ErrorIs(t, err, gs1.ErrGap) // the log has been trimmed
			continue
		}
		require.NoError(t, err)
		require.True(t, n == 0 || int64(u.Seq) == n, "seq %d follows %d frames", u.Seq, n)
		n = int64(u.Seq) + 1
		requireState(t, numbered(n), u)
	}
	return last
}

func TestKilledWhileWritingTheLog(t *testing.T) {
	dir, random, last := t.TempDir(), rand.New(rand.NewPCG(1, 2)), int64(0)
	for range 12 {
		p := startPublisher(t, envLog+"="+dir)
		require.True(t, p.lines.Scan())
		require.Equal(t, fmt.Sprint(last+1), p.lines.Text())
		for range random.IntN(150) {
			require.True(t, p.lines.Scan())
		}
		last = requireLog(t, dir, p.kill(t))
	}
}

func TestFullDiskPublishesNothingAndHeals(t *testing.T) {
	dir := t.TempDir()
	p, n := startPublisher(t, envLog+"="+dir, envFileLimit+"=5000"), 1
	for ; p.lines.Scan() && p.lines.Text() == fmt.Sprint(n); n++ {
		require.Less(t, n, 100)
	}
	require.Contains(t, p.lines.Text(), syscall.EFBIG.Error())
	must(fmt.Fprintln(p.stdin))
	require.True(t, p.lines.Scan())
	require.Equal(t, fmt.Sprint(n), p.lines.Text())
	requireLog(t, dir, p.kill(t))
}
