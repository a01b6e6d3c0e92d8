package cli

import (
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/triwire/triwire/internal/printable"
)

// Warn prints one line, whatever a peer or a file name has put in it.
func Warn(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "triwire:", printable.String(flagNames.Replace(fmt.Sprintf(format, args...))))
}

func Logger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }

func Proclaim(line string) {
	fmt.Fprintln(os.Stderr, line)
	if messages, err := os.Stderr.Stat(); err != nil || !IsStdout(messages) {
		fmt.Println(line)
	}
}

func IsStdout(info fs.FileInfo) bool {
	out, err := os.Stdout.Stat()
	return err == nil && os.SameFile(out, info)
}
