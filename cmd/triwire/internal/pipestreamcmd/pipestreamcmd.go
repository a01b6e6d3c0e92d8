package pipestreamcmd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/dissect"
)

func New() *cobra.Command {
	return cli.Group("pipestream", "Documents split over QUIC and gathered back", certsCommand(), serveCommand(), sendCommand(), claimCommand(),
		workerCommand(), failedCommand(), dissectCommand())
}

func certsCommand() *cobra.Command {
	var hosts []string
	var days uint16
	var force bool
	cmd := &cobra.Command{
		Use:   "certs DIR",
		Short: "Make certificates for a server and its clients",
		Long: "Writes ca.pem, server.pem, server-key.pem, client.pem and client-key.pem, valid\n" +
			"for localhost, 127.0.0.1, ::1 and each --host. The authority's key is not kept.",
		Example: "  triwire pipestream certs certs --host worker.example.com",
		Args:    cobra.ExactArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			if days == 0 {
				return cli.UsageError("--days must be at least 1")
			}
			files, err := certs.Generate(hosts, time.Duration(days)*24*time.Hour)
			if err != nil {
				return err
			}
			if err = files.Write(args[0], force); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s already has certificates: --force replaces them", args[0])
			}
			return err
		}),
	}
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "a further name or address of the server; may be repeated")
	cmd.Flags().Uint16Var(&days, "days", 365, "how long the certificates are valid")
	cmd.Flags().BoolVar(&force, "force", false, "replace certificates that are there")
	return cmd
}

func loadCerts(dir string, role certs.Role) (*tls.Config, error) {
	conf, err := certs.Load(dir, role)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w ('triwire pipestream certs' makes certificates)", err)
	}
	return conf, err
}

func dissectCommand() *cobra.Command {
	var limits pipestream.Limits
	cmd := &cobra.Command{
		Use:   "decode control|entity [FILE]",
		Short: "Dissect the bytes of one stream",
		Long: "Prints a JSON line for each frame of a control stream, or for the header of an\n" +
			"entity stream, whose payload is then verified.",
		Example:   "  triwire pipestream decode control stream0.bin",
		ValidArgs: []string{"control", "entity"},
		Args:      cobra.RangeArgs(1, 2),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			decode := dissect.Control
			switch {
			case limits.Layer < 0 || limits.Layer > 2:
				return cli.UsageError("--layers must be 0, 1 or 2")
			case limits.MaxDepth < 0 || limits.MaxDepth > 7:
				return cli.UsageError("--max-depth must be from 0 to 7")
			case args[0] == "entity":
				decode = dissect.Entity
			case args[0] != "control":
				return cli.UsageError("the kind of stream is control or entity, not %q", args[0])
			}
			return input.Filter(args[1:], func(w io.Writer, r io.Reader) error { return decode(w, r, limits) })
		}),
	}
	cmd.Flags().IntVar(&limits.Layer, "layers", 2, "the highest layer negotiated")
	cmd.Flags().IntVar(&limits.MaxDepth, "max-depth", 7, "the depth negotiated")
	return cmd
}
