package pipestreamcmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/triwire/triwire/pipestream"
)

const envPrefix = "PIPESTREAM_"

// A shellHandler runs a shell command for each entity. Nothing of the entity
// gets into the command's text: it has standard input and the environment.
type shellHandler struct {
	script  string
	running sync.RWMutex // read-locked by each command
}

// wait returns once no command is running.
func (h *shellHandler) wait() {
	h.running.Lock()
	defer h.running.Unlock()
}

func (h *shellHandler) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	h.running.RLock()
	defer h.running.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var said tail
	cmd := exec.CommandContext(ctx, "sh", "-c", h.script)
	cmd.Env, cmd.Stdin, cmd.Stderr = environment(e), e.Body, io.MultiWriter(&said, os.Stderr)
	cmd.WaitDelay = time.Second
	killWholeGroup(cmd)
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting the command: %w", err)
	}
	// A process that left the group would keep the pipe open.
	context.AfterFunc(ctx, func() { _ = stdout.Close() })
	copyErr := copyResult(w, stdout)
	if copyErr != nil {
		cancel()
	}
	// The delay is over standard input and error only: the output is whole by now.
	if err := cmd.Wait(); copyErr == nil && err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("the command failed: %w%s", err, said.lastLine())
	}
	return copyErr
}

func environment(e *pipestream.Entity) []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, envPrefix+"META_") })
	var claim string
	if e.Claim != 0 {
		claim = e.Claim.String()
	}
	env = append(env,
		envPrefix+"ENTITY="+e.ID.String(),
		envPrefix+"SESSION="+e.Peer.Session,
		envPrefix+"CLIENT="+clientName(e.Peer),
		envPrefix+"ATTEMPT="+strconv.Itoa(e.Retries+1),
		envPrefix+"CLAIM="+claim,
		envPrefix+"DOC_ID="+e.DocID,
		envPrefix+"CONTENT_TYPE="+e.ContentType,
	)
	return appendMetadata(env, e)
}

// appendMetadata puts a parent's first, since the last of a name wins.
func appendMetadata(env []string, e *pipestream.Entity) []string {
	if e.Parent != nil {
		env = appendMetadata(env, e.Parent)
	}
	for _, key := range slices.Sorted(maps.Keys(e.Metadata)) {
		name := strings.Map(func(r rune) rune {
			if r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' {
				return r
			}
			return '_'
		}, strings.ToUpper(key))
		env = append(env, envPrefix+"META_"+name+"="+e.Metadata[key])
	}
	return env
}

// A tail keeps the end of what a command said, to explain its failure.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 300
	*t = append(*t, p[max(0, len(p)-keep):]...)
	*t = (*t)[max(0, len(*t)-keep):]
	return len(p), nil
}

func (t tail) lastLine() string {
	text := bytes.TrimSpace(t)
	if len(text) == 0 {
		return ""
	}
	return ": " + string(text[bytes.LastIndexByte(text, '\n')+1:])
}
