//go:build unix

package procgroup

import (
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

func setGroup(cmd *exec.Cmd) {
	// The attributes are copied, since other commands may share them.
	var attr syscall.SysProcAttr
	if cmd.SysProcAttr != nil {
		attr = *cmd.SysProcAttr
	}
	// A new session is a new group already, and its leader may not ask for another.
	attr.Setpgid = !attr.Setsid
	attr.Pgid = 0
	cmd.SysProcAttr = &attr
}

func terminate(leader *os.Process) error { return signal(leader, syscall.SIGTERM) }
func kill(leader *os.Process) error      { return signal(leader, syscall.SIGKILL) }
func isGone(leader *os.Process) bool     { return signal(leader, 0) != nil }

func signal(leader *os.Process, sig syscall.Signal) error {
	return syscall.Kill(-leader.Pid, sig) // A negative ID names the group.
}

// watchScript kills a group once its input ends, which that does however this process dies.
const watchScript = `read -r line; kill -s KILL -- "-$1"`

// tie starts a shell that kills the group of leader if this process dies before it calls untie.
// On a system without a shell it does nothing.
func tie(leader *os.Process) (untie func()) {
	watcher := exec.Command("/bin/sh", "-c", watchScript, "watcher", strconv.Itoa(leader.Pid))
	setGroup(watcher) // so that a signal to our own group leaves it to do its work
	lifeline, err := watcher.StdinPipe()
	if err == nil {
		err = watcher.Start()
	}
	if err != nil {
		return func() {}
	}

	return func() {
		// The watcher has to be gone before its input ends, so no error changes what is to be done.
		_ = watcher.Process.Kill()
		_ = watcher.Wait()
		_ = lifeline.Close()
	}
}
