package lazilycmd

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/webclient"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/shm"
)

// linkFlags are the flags that both ends of a connection have.
type linkFlags struct {
	codec        codecFlag
	session      string
	maxFrame     bytesize.Size
	sharedMemory bool
}

func (f *linkFlags) addFlags(cmd *cobra.Command) {
	f.codec = codecFlag{Codec: lazily.JSON, isSet: true}
	f.maxFrame = defaultMaxFrame

	flags := cmd.Flags()
	flags.Var(&f.codec, "codec", "json, binary or postcard; the same at both ends")
	flags.StringVar(&f.session, "session", "default", "the graph's `name`; the same at both ends")
	flags.Var(&f.maxFrame, "max-frame", "the largest message; the lower of the two ends' applies")
	flags.BoolVar(&f.sharedMemory, "shm", false, "carry large values in shared memory, if the other end is this user's and has it too")
}

// options returns new Options with what the flags say.
func (f *linkFlags) options() *lazily.Options {
	opts := &lazily.Options{
		Codec:         f.codec.Codec,
		Session:       f.session,
		MaxFrameBytes: int(f.maxFrame),
		Logger:        cli.Logger(),
	}
	if f.sharedMemory {
		opts.SharedMemory = shm.Dir{}
	}
	return opts
}

// replicaFlags are the flags of a command that connects to a producer.
type replicaFlags struct {
	linkFlags
	web         webclient.Flags
	noHandshake bool
}

func (f *replicaFlags) addFlags(cmd *cobra.Command) {
	f.linkFlags.addFlags(cmd)
	f.web.AddFlags(cmd)
	cmd.Flags().BoolVar(&f.noHandshake, "no-handshake", false, "for a producer that has none")
}

// options returns new Options with what the flags say, apart from TLS, which dial adds.
func (f *replicaFlags) options() *lazily.Options {
	opts := f.linkFlags.options()
	opts.NoHandshake = f.noHandshake
	return opts
}

// dial connects to the producer at url, over whichever transport that names.
func (f *replicaFlags) dial(ctx context.Context, url string, opts *lazily.Options) (*lazily.Replica, error) {
	producer, err := parseEndpoint(url)
	if err != nil {
		return nil, err
	}
	opts.TLSConfig, err = f.web.TLSConfig()
	if err != nil {
		return nil, err
	}
	if !producer.isWebSocket() {
		return lazily.Dial(ctx, url, opts)
	}

	header, err := f.web.Header()
	if err != nil {
		return nil, err
	}
	dialer := lazilyws.Dialer(url, &lazilyws.Options{Client: webclient.New(opts.TLSConfig), Header: header})
	return lazily.Connect(ctx, dialer, opts)
}
