// Package procgroup runs a command in a process group of its own, so that ending it ends
// all that it has started, and so that a terminal's Ctrl-C does not reach it.
// Where there are no such groups, only the command itself is ended.
package procgroup

import (
	"os/exec"
	"runtime"
	"time"
)

// pollInterval is how often Stop looks whether a group is empty, for which no call waits.
const pollInterval = 10 * time.Millisecond

// Isolate has cmd start in a new group. If cmd has a context, the end of that kills the group.
func Isolate(cmd *exec.Cmd) {
	setGroup(cmd)
	if cmd.Cancel != nil {
		cmd.Cancel = func() error { return kill(cmd.Process) }
	}
}

// A Group is a command that has been started, with its descendants.
type Group struct {
	cmd    *exec.Cmd
	untie  func()
	exited chan struct{}
}

// Start starts cmd in a new group, which is killed if this process dies, and waits for it in
// the background. The caller must call [Group.Stop] once, even if the command has exited.
func Start(cmd *exec.Cmd) (*Group, error) {
	Isolate(cmd)
	dieWithThread(cmd)
	g := &Group{cmd: cmd, exited: make(chan struct{})}

	started := make(chan error)
	go func() {
		// The thread that starts the command has to last as long as that does.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // State says how it ended
			close(g.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}

	g.untie = tie(cmd.Process)
	return g, nil
}

// Exited is closed once the command itself has exited.
func (g *Group) Exited() <-chan struct{} { return g.exited }

// State says how the command ended, such as "exit status 1". It needs Exited to be closed.
func (g *Group) State() string { return g.cmd.ProcessState.String() }

// Stop sends the group SIGTERM, and SIGKILL if any of it is left after grace.
// It returns once the command has exited.
func (g *Group) Stop(grace time.Duration) {
	defer g.untie()
	process := g.cmd.Process
	deadline := time.Now().Add(grace)

	// A signal fails only if nothing is left to get it.
	_ = terminate(process)
	for !isGone(process) {
		if time.Now().After(deadline) {
			_ = kill(process)
			break
		}
		time.Sleep(pollInterval)
	}

	_ = process.Kill() // in case the command has left its group
	<-g.exited
}
