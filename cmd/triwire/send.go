package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

const defaultPartSize = 1 << 20

func sendCommand() *cobra.Command {
	var to []string
	var certDir, out string
	partSize := size(defaultPartSize)
	cmd := &cobra.Command{
		Use:   "send --to URI --certs DIR --out OUT PATH",
		Short: "Have a processor work on a file or a folder",
		Long: `Scatters PATH in parts, and gathers the results in order.

The results of a folder go to OUT/<relative path>; links and other special files
in it are left out. For one file, or - for standard input, OUT is the result file,
or - for standard output. A result file appears whole or not at all. A file that
fails is named, the others are still written, and the exit status is 1.`,
		Example: "  triwire pipestream send --to pipestream://localhost:4433/job-1 --certs certs --out big.log.gz big.log",
		Args:    cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if len(to) != 1 {
				return usageError("--to takes one processor")
			}
			if u, err := pipestream.ParseURI(to[0]); err != nil {
				return usageError("--to: %w", err)
			} else if u.Port == 0 {
				return usageError("--to needs a port, as in pipestream://localhost:4433/job-1")
			}
			tlsConf, err := loadCerts(certDir, certs.Client)
			if err != nil {
				return err
			}
			t, err := newSendTransfer(args[0], out)
			if err != nil {
				return err
			}
			defer t.dest.close()

			ctx, stop := interruptible(cmd.Context())
			defer stop()
			conn, err := pipestream.Dial(ctx, to[0], tlsConf, &pipestream.Options{PartSize: int64(partSize)})
			if err != nil {
				return err
			}
			defer hangUp(ctx, conn)
			if err := t.run(ctx, conn); err != nil {
				return err
			}
			return t.finish()
		}),
	}
	cmd.Flags().StringArrayVar(&to, "to", nil, "the processor's `URI`: pipestream://HOST:PORT/SESSION")
	cmd.Flags().StringVar(&certDir, "certs", "", "the `folder` with ca.pem, client.pem and client-key.pem")
	cmd.Flags().StringVar(&out, "out", "", "the `path` of the result file or folder")
	cmd.Flags().Var(&partSize, "part-size", "the size of a part")
	requireFlags(cmd, "to", "certs", "out")
	return cmd
}

func newSendTransfer(path, out string) (*transfer, error) {
	in, err := newInput(path)
	if err != nil {
		return nil, err
	}
	t := &transfer{in: in, keepFolders: true}
	switch {
	case out == "":
		err = usageError("--out is empty")
	case !in.isFolder:
		t.dest, err = fileDestination(out)
	case out == "-":
		err = usageError("the results of a folder need a folder for --out")
	default:
		if err = in.leaveOut(out); err == nil {
			t.dest, err = folderDestination(out, "")
		}
	}
	return t, err
}

// hangUp lets the processor hear that its results arrived. Every outcome is
// known by now, so nothing depends on it.
func hangUp(ctx context.Context, conn *pipestream.Conn) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = conn.Shutdown(ctx)
}
