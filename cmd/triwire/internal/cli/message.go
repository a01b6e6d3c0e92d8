package cli

import (
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/triwire/triwire/internal/printable"
)

// Warn prints a message on standard error. The message stays one line, whatever
// a peer or a file name has put in it.
func Warn(format string, args ...any) {
	message := flagNames.Replace(fmt.Sprintf(format, args...))
	fmt.Fprintln(os.Stderr, "triwire:", printable.String(message))
}

// Logger returns a logger for a library, which writes to standard error.
func Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, nil))
}

// Announce prints a line that a script may be waiting for. The line goes to
// standard error, and also to standard output if that leads somewhere else.
func Announce(line string) {
	fmt.Fprintln(os.Stderr, line)

	stderr, err := os.Stderr.Stat()
	if err == nil && IsStdout(stderr) {
		return
	}
	fmt.Println(line)
}

// IsStdout reports whether info describes the file that standard output leads to.
func IsStdout(info fs.FileInfo) bool {
	stdout, err := os.Stdout.Stat()
	return err == nil && os.SameFile(stdout, info)
}
