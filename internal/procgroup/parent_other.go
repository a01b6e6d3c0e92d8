//go:build !linux

package procgroup

import "os/exec"

func dieWithThread(*exec.Cmd) {}
