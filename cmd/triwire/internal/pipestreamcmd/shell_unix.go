//go:build unix

package pipestreamcmd

import (
	"os/exec"
	"syscall"
)

// killWholeGroup gives the command a process group of its own. Cancelling then ends
// a whole pipeline, and the Ctrl-C that starts a drain does not reach the command.
func killWholeGroup(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error {
		return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // A negative ID names the group.
	}
}
