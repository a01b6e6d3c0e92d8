package cli

import (
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"github.com/triwire/triwire/internal/printable"
)

// Warn prints a message on standard error, with each error among args as Describe
// has it. The message stays one line, whatever a peer or a file name has put in it.
func Warn(format string, args ...any) {
	args = slices.Clone(args)
	for i, arg := range args {
		if err, ok := arg.(error); ok {
			args[i] = Describe(err)
		}
	}
	message := fmt.Sprintf(format, args...)
	fmt.Fprintln(os.Stderr, "triwire:", printable.String(message))
}

// Logger returns a logger for a library. It writes to standard error, with errors as Describe has them.
func Logger() *slog.Logger {
	return newLogger(os.Stderr)
}

func newLogger(w io.Writer) *slog.Logger {
	opts := &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, attr slog.Attr) slog.Attr {
			return DescribeAttr(attr)
		},
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

// DescribeAttr applies Describe to an attribute that is an error, and returns any other as it is.
func DescribeAttr(attr slog.Attr) slog.Attr {
	if err, ok := attr.Value.Any().(error); ok {
		return slog.String(attr.Key, Describe(err))
	}
	return attr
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
