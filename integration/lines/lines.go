// Package lines talks to another implementation in a child process. The child answers
// each line of words with "ok" and some words, or with "error" and a reason.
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

// A Peer is a child process that answers lines. It is not safe for concurrent use.
type Peer struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Reader
}

// Start runs a program as a Peer.
func Start(name string, args ...string) (*Peer, error) {
	cmd := exec.Command(name, args...)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}

	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &Peer{cmd: cmd, in: in, out: bufio.NewReader(out)}, nil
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

	line = strings.TrimSuffix(line, "\n")
	verdict, rest, _ := strings.Cut(line, " ")
	if verdict != "ok" {
		return nil, Refusal(rest)
	}
	return strings.Split(rest, " "), nil
}

// Close ends the process's input, and waits for the process to exit.
func (p *Peer) Close() error {
	closeErr := p.in.Close()
	waitErr := p.cmd.Wait()
	return errors.Join(closeErr, waitErr)
}
