package lazilycmd

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/listen"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

type signaler struct {
	listen  string
	allowed []string
	keys    listen.KeyPair
	opts    signaling.Options
}

func signalCommand() *cobra.Command {
	s := new(signaler)
	cmd := &cobra.Command{
		Use:   "signal [--listen ADDR]",
		Short: "Run the signaling server, through which WebRTC peers meet",
		Long: `Serves a WebSocket at /session/ID, and "ok" at /health. It has no authentication:
a peer's ID is what that says it is, so put a proxy in front before you bind more than loopback.`,
		Example: "  triwire lazily signal --listen 127.0.0.1:7401 --allow 1:2,3 --allow 2:1 --allow 3:1",
		Args:    cobra.NoArgs,
		RunE:    cli.Action(func(cmd *cobra.Command, _ []string) error { return s.run(cmd.Context()) }),
	}
	cmd.Flags().StringVar(&s.listen, "listen", "127.0.0.1:7401", "the HTTP `address`; without a host it is loopback, and port 0 is any free one")
	cmd.Flags().StringArrayVar(&s.allowed, "allow", nil, "a peer that may join, and whom it may address, as `ID:ID,ID` (default anyone, and anyone)")
	cmd.Flags().StringArrayVar(&s.opts.OriginPatterns, "origin", nil, "another `host` whose pages may connect")
	s.keys.AddFlags(cmd)
	return cmd
}

func (s *signaler) run(ctx context.Context) error {
	for _, entry := range s.allowed {
		ids, err := parseIDs[lazily.PeerID](strings.Replace(strings.TrimSuffix(entry, ":"), ":", ",", 1))
		if peer, _, _ := strings.Cut(entry, ":"); err != nil || strings.Contains(peer, ",") {
			return cli.UsageError("--allow has to be a peer's ID, and after a colon those that it may address")
		}
		if s.opts.Allow == nil {
			s.opts.Allow = map[lazily.PeerID][]lazily.PeerID{}
		}
		s.opts.Allow[ids[0]] = append(s.opts.Allow[ids[0]], ids[1:]...)
	}
	tlsConf, err := s.keys.Load()
	if err != nil {
		return err
	}
	ctx, stop := cli.Interruptible(ctx)
	defer stop()
	ln, err := listen.TCP("--listen", s.listen, tlsConf)
	if err != nil {
		return err
	}
	s.opts.Logger = cli.Logger()
	web := listen.WebServer(ctx, signaling.NewServer(&s.opts))
	context.AfterFunc(ctx, func() { _ = web.Close() }) // it keeps nothing that could be drained
	listen.Announce(ln.Addr())
	if err := web.Serve(ln); ctx.Err() == nil {
		return err
	}
	return nil
}
