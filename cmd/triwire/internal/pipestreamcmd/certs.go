package pipestreamcmd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
)

const day = 24 * time.Hour

// A certMaker is "pipestream certs".
type certMaker struct {
	hosts []string
	days  uint16
	force bool
}

func certsCommand() *cobra.Command {
	m := new(certMaker)
	cmd := &cobra.Command{
		Use:   "certs DIR",
		Short: "Make certificates for a server and its clients",
		Long: `Writes ca.pem, server.pem, server-key.pem, client.pem and client-key.pem, valid
for localhost, 127.0.0.1, ::1 and each --host. The authority's key is not kept.`,
		Example: "  triwire pipestream certs certs --host worker.example.com",
		Args:    cobra.ExactArgs(1),
		RunE: cli.Action(func(_ *cobra.Command, args []string) error {
			return m.run(args[0])
		}),
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&m.hosts, "host", nil, "a further name or address of the server; may be repeated")
	flags.Uint16Var(&m.days, "days", 365, "how long the certificates are valid")
	flags.BoolVar(&m.force, "force", false, "replace certificates that are there")
	return cmd
}

func (m *certMaker) run(dir string) error {
	if m.days == 0 {
		return cli.UsageError("--days must be at least 1")
	}
	files, err := certs.Generate(m.hosts, time.Duration(m.days)*day)
	if err != nil {
		return err
	}

	err = files.Write(dir, m.force)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s already has certificates: --force replaces them", dir)
	}
	return err
}

// loadCerts reads the certificates of one role, and says how to make them if they are missing.
func loadCerts(dir string, role certs.Role) (*tls.Config, error) {
	conf, err := certs.Load(dir, role)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w ('triwire pipestream certs' makes certificates)", err)
	}
	return conf, err
}
