package procgroup

import (
	"os/exec"
	"syscall"
)

// dieWithThread has the kernel kill the command when the thread that starts it ends.
// That needs no shell, but does not reach the command's own children.
func dieWithThread(cmd *exec.Cmd) {
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
}
