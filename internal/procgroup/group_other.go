//go:build !unix

package procgroup

import (
	"os"
	"os/exec"
)

// There are neither groups nor SIGTERM here, so Stop kills the command at once.

func setGroup(*exec.Cmd)             {}
func terminate(p *os.Process) error  { return p.Kill() }
func kill(p *os.Process) error       { return p.Kill() }
func isGone(*os.Process) bool        { return true }
func tie(*os.Process) (untie func()) { return func() {} }
