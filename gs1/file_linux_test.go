package gs1_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

// A child process has a copy of each descriptor from its fork until its exec. A duplicate stands for that copy.
func TestCloseUnlocksThoughAChildHasTheDescriptor(t *testing.T) {
	dir := must(filepath.EvalSymlinks(t.TempDir()))
	for locked, open := range map[string]func() (io.Closer, error){
		"events.gs1": func() (io.Closer, error) { return gs1.AppendFile(filepath.Join(dir, "events.gs1"), nil) },
		"lock":       func() (io.Closer, error) { return gs1.OpenFeed(dir, nil) },
	} {
		first := must(open())
		duplicate := must(syscall.Dup(descriptorOf(t, filepath.Join(dir, locked))))
		require.NoError(t, first.Close())

		second, err := open()
		require.NoError(t, err)
		require.NoError(t, second.Close())
		require.NoError(t, syscall.Close(duplicate))
	}
}

func descriptorOf(t *testing.T, path string) int {
	for _, link := range must(filepath.Glob("/proc/self/fd/*")) {
		if target, _ := os.Readlink(link); target == path {
			return must(strconv.Atoi(filepath.Base(link)))
		}
	}
	t.Fatalf("%s is not open", path)
	return -1
}

const envFolder = "GS1_TEST_FOLDER"

// TestOpenerProcess is what the test below runs. It prints what came of making a feed and a file.
func TestOpenerProcess(t *testing.T) {
	dir := os.Getenv(envFolder)
	if dir == "" {
		t.Skip("it is a child of another test")
	}
	report := func(what string, c io.Closer, err error) {
		if err == nil {
			err = c.Close()
		}
		fmt.Printf("%s failed: %v\n", what, errors.Is(err, syscall.EIO))
	}
	feed, err := gs1.OpenFeed(filepath.Join(dir, "new", "log"), nil)
	report("feed", feed, err)
	file, err := gs1.AppendFile(filepath.Join(dir, "events.gs1"), &gs1.Options{Sync: true})
	report("file", file, err)
}

// Each folder that gets a new name is synced, as making that one sync fail shows.
func TestAFolderThatCannotBeSyncedIsReported(t *testing.T) {
	if err := exec.Command("strace", "-o", os.DevNull, "true").Run(); err != nil {
		t.Skip("strace is needed:", err)
	}
	for folder, want := range map[string]string{
		".":       "feed failed: true\nfile failed: true\n",
		"new":     "feed failed: true\nfile failed: false\n",
		"new/log": "feed failed: true\nfile failed: false\n",
		"other":   "feed failed: false\nfile failed: false\n",
	} {
		dir := must(filepath.EvalSymlinks(t.TempDir()))
		cmd := exec.Command("strace", "-f", "-o", os.DevNull, "-P", filepath.Join(dir, folder),
			"-e", "trace=fsync", "-e", "inject=fsync:error=EIO", os.Args[0], "-test.run=^TestOpenerProcess$")
		cmd.Env = append(os.Environ(), envFolder+"="+dir, "GORACE=atexit_sleep_ms=0")
		require.Contains(t, string(must(cmd.Output())), want, folder)
	}
}
