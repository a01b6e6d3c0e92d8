package pipestreamcmd

import (
	"context"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/natsclient"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// openQueue connects to the broker, and opens the queue between gateways and
// workers there. closeQueue closes both the queue and the connection.
func openQueue(ctx context.Context, broker *natsclient.Flags, opts pipenats.Options) (queue *pipenats.Queue, closeQueue func(), err error) {
	js, err := broker.Connect()
	if err != nil {
		return nil, nil, err
	}

	opts.Prefix = broker.Prefix
	opts.Replicas = broker.Replicas
	opts.Logger = cli.Logger()
	queue, err = pipenats.Open(ctx, js, &opts)
	if err != nil {
		js.Conn().Close()
		return nil, nil, err
	}

	closeQueue = func() {
		_ = queue.Close() // Close never fails.
		js.Conn().Close()
	}
	return queue, closeQueue, nil
}
