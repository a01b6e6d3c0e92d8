// Package lines talks to another implementation in a child process. That answers each
// line of words with "ok" and some words, or with "error" and a reason.
package lines

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

// A Peer is one such process. It is not safe for concurrent use.
type Peer struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Reader
}

// Start runs a program.
func Start(name string, args ...string) (*Peer, error) {
	p := &Peer{cmd: exec.Command(name, args...)}
	in, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	p.in, p.out, p.cmd.Stderr = in, bufio.NewReader(out), os.Stderr
	return p, p.cmd.Start()
}

// A Refusal is the peer's reason for not doing what was asked.
type Refusal string

func (r Refusal) Error() string { return "the peer says: " + string(r) }

// Ask sends a request, and returns the words of the answer.
func (p *Peer) Ask(words ...string) ([]string, error) {
	if _, err := fmt.Fprintln(p.in, strings.Join(words, " ")); err != nil {
		return nil, err
	}
	line, err := p.out.ReadString('\n')
	if err != nil {
		return nil, err
	}
	verdict, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
	if verdict != "ok" {
		return nil, Refusal(rest)
	}
	return strings.Split(rest, " "), nil
}

// Close ends the process.
func (p *Peer) Close() error { return errors.Join(p.in.Close(), p.cmd.Wait()) }
