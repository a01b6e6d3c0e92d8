package pipestreamcmd

import (
	"context"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/pipestream/pipenats"
)

func openQueue(ctx context.Context, n *natsclient.Flags, opts pipenats.Options) (_ *pipenats.Queue, closeQueue func(), _ error) {
	js, err := n.Connect()
	if err != nil {
		return nil, nil, err
	}
	opts.Prefix, opts.Replicas, opts.Logger = n.Prefix, n.Replicas, cli.Logger()
	queue, err := pipenats.Open(ctx, js, &opts)
	if err != nil {
		js.Conn().Close()
		return nil, nil, err
	}
	return queue, func() {
		_ = queue.Close() // it never fails
		js.Conn().Close()
	}, nil
}
