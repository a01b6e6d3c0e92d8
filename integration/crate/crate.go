// Package crate runs the Rust crate lazily as a child process. The program that it
// talks to is in this folder too, and tools.sh builds it.
package crate

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

// A Peer is one version of the crate. It is not safe for concurrent use.
type Peer struct {
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Reader
}

// Start runs the program for a version, which has to be on the PATH.
func Start(version string) (*Peer, error) {
	p := &Peer{cmd: exec.Command("lazily-" + version)}
	in, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	p.in, p.out, p.cmd.Stderr = in, bufio.NewReader(out), os.Stderr
	return p, p.cmd.Start()
}

// A Refusal is the crate's reason for not doing what was asked.
type Refusal string

func (r Refusal) Error() string { return "the crate says: " + string(r) }

// Ask sends one of the requests in src/main.rs, and returns the words of the answer.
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
