package lazilycmd

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/webclient"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/shm"
)

// linkFlags are those that both ends of a lazily connection have.
type linkFlags struct {
	codec    codecFlag
	maxFrame bytesize.Size
	shm      bool
	opts     lazily.Options
}

func (l *linkFlags) addFlags(cmd *cobra.Command) {
	l.codec.set, l.maxFrame = true, 16<<20
	flags := cmd.Flags()
	flags.Var(&l.codec, "codec", "json, binary or postcard; the same at both ends")
	flags.StringVar(&l.opts.Session, "session", "default", "the graph's `name`; the same at both ends")
	flags.Var(&l.maxFrame, "max-frame", "the largest message; the lower of the two ends' applies")
	flags.BoolVar(&l.shm, "shm", false, "carry large values in shared memory, if the other end is this user's and has it too")
}

func (l *linkFlags) options() *lazily.Options {
	l.opts.Codec, l.opts.MaxFrameBytes, l.opts.Logger = l.codec.Codec, int(l.maxFrame), cli.Logger()
	if l.shm {
		l.opts.SharedMemory = shm.Dir{}
	}
	return &l.opts
}

func splitLazilyURL(url string) (scheme, rest string, _ error) {
	switch scheme, rest, _ = strings.Cut(url, "://"); scheme {
	case "unix", "tcp", "tls", "ws", "wss":
		if rest != "" {
			return scheme, rest, nil
		}
	}
	return "", "", cli.UsageError("%q is not unix://PATH, or tcp://, tls://, ws:// or wss:// and HOST:PORT", url)
}

// replicaFlags are those of a command that connects to a producer.
type replicaFlags struct {
	linkFlags
	web webclient.Flags
}

func (r *replicaFlags) addFlags(cmd *cobra.Command) {
	r.linkFlags.addFlags(cmd)
	r.web.AddFlags(cmd)
	cmd.Flags().BoolVar(&r.opts.NoHandshake, "no-handshake", false, "for a producer that has none")
}

func (r *replicaFlags) dial(ctx context.Context, url string) (*lazily.Replica, error) {
	scheme, _, err := splitLazilyURL(url)
	if err != nil {
		return nil, err
	}
	opts := r.options()
	if opts.TLSConfig, err = r.web.TlsConfig(); err != nil {
		return nil, err
	}
	if !strings.HasPrefix(scheme, "ws") {
		return lazily.Dial(ctx, url, opts)
	}
	client, header, err := r.web.Client(opts.TLSConfig)
	if err != nil {
		return nil, err
	}
	return lazily.Connect(ctx, lazilyws.Dialer(url, &lazilyws.Options{Client: client, Header: header}), opts)
}
