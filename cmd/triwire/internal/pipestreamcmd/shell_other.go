//go:build !unix

package pipestreamcmd

import "os/exec"

// killWholeGroup has no process groups to use here, so cancelling ends only the shell.
func killWholeGroup(*exec.Cmd) {}
