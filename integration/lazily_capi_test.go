package integration

import (
	"debug/elf"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCProgramUsesTheABI(t *testing.T) {
	build, program := must(filepath.Abs("../build")), filepath.Join(t.TempDir(), "abi")
	library, err := elf.Open(filepath.Join(build, "liblazily.so"))
	require.NoError(t, err, "make capi builds it")
	defer library.Close()
	functions := 0
	for _, symbol := range must(library.DynamicSymbols()) {
		if strings.HasPrefix(symbol.Name, "lazily_ffi_") {
			functions++
		}
	}
	require.Equal(t, 14, functions)

	output, err := exec.Command(tool(t, "cc"), "-std=c11", "-Wall", "-Wextra", "-Werror", "-pedantic", "-pthread", "-o", program, "testdata/abi.c",
		"-I", build, "-L", build, "-llazily", "-Wl,-rpath,"+build).CombinedOutput()
	require.NoError(t, err, string(output))
	output, err = exec.Command(program).CombinedOutput()
	require.Equal(t, "done\n", string(output))
	require.NoError(t, err)
}
