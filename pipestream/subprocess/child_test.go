//go:build linux

package subprocess_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/subprocess"
)

// envManner makes this binary the command, and says how it behaves. Test and
// command tell each other of events with files in the command's working folder.
const envManner = "SUBPROCESS_TEST_MANNER"

func TestMain(m *testing.M) {
	manner := os.Getenv(envManner)
	if manner == "" {
		goleak.VerifyTestMain(m)
	}
	runChild(manner)
	mark("clean exit")
	os.Exit(0)
}

func childCommand(dir, manner string) *exec.Cmd {
	cmd := exec.Command(Must(os.Executable()))
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), envManner+"="+manner, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// mark adds this process's ID to a file.
func mark(name string) {
	file := Must(os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	Must(fmt.Fprintln(file, os.Getpid()))
	Must(0, file.Close())
}

func marks(dir, name string) []string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.Fields(string(text))
}

func awaitMark(name string) {
	for len(marks(".", name)) == 0 {
		time.Sleep(time.Millisecond)
	}
}

func runChild(manner string) {
	switch manner {
	case "descendant":
		signal.Ignore(syscall.SIGTERM)
		mark("descendant")
		time.Sleep(time.Hour)
	case "parent":
		h := subprocess.New(childCommand(".", "eager"), nil)
		e := &pipestream.Entity{Body: strings.NewReader("spawn and hang")}
		panic(h.ServeEntity(context.Background(), pipestream.NewResultWriter(io.Discard), e))
	}

	mark("start")
	switch manner {
	case "broken":
		fmt.Fprintln(os.Stderr, "no module\n  named torch")
		os.Exit(3)
	case "slow":
		awaitMark("loaded")
	}
	serveParts(manner)
}

// serveParts reads no further than it must, so that what it holds is known.
func serveParts(manner string) {
	var pending [][]byte
	for {
		var line []byte
		for !bytes.HasSuffix(line, []byte("\n")) {
			c := make([]byte, 1)
			if _, err := os.Stdin.Read(c); err != nil {
				return
			}
			line = append(line, c...)
		}
		var request struct{ Size, More int64 }
		Must(0, json.Unmarshal(line, &request))

		switch manner {
		case "streaming":
			fmt.Printf("{\"size\":%d}\n", request.Size)
			Must(io.CopyN(os.Stdout, os.Stdin, request.Size))
			continue
		case "refusing":
			fmt.Println(`{"error":"too large"}`)
			Must(io.CopyN(io.Discard, os.Stdin, request.Size))
			continue
		}

		payload := make([]byte, request.Size)
		Must(io.ReadFull(os.Stdin, payload))
		if manner == "describing" {
			payload = line
		}
		pending = append(pending, payload)
		if manner == "eager" || request.More == 0 {
			for _, payload := range pending {
				obey(payload)
			}
			pending = nil
		}
	}
}

// obey does what a payload says. Any other is its own result.
func obey(payload []byte) {
	order := string(payload)
	if raw, ok := strings.CutPrefix(order, "print "); ok {
		fmt.Print(raw)
		return
	}

	switch order {
	case "crash":
		fmt.Fprint(os.Stderr, strings.Repeat("noise\n", 20_000), "out of memory\n")
		os.Exit(1)
	case "cut":
		fmt.Print("{\"size\":5}\nab")
		os.Exit(0)
	case "long line":
		fmt.Print(strings.Repeat("x", 1<<20))
	case "spawn and hang":
		signal.Ignore(syscall.SIGTERM)
		Must(0, childCommand(".", "descendant").Start())
		time.Sleep(time.Hour)
	case "hang":
		fmt.Fprintln(os.Stderr, "waiting for the GPU")
		mark("hanging")
		time.Sleep(time.Hour)
	case "wait":
		mark("waiting")
		awaitMark("go on")
	}

	w := bufio.NewWriter(os.Stdout)
	fmt.Fprintf(w, "{\"size\":%d}\n%s", len(payload), payload)
	Must(0, w.Flush())
	if order == "last" {
		os.Exit(0)
	}
}
