package gs1http

import (
	"context"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/redial"
	"github.com/triwire/triwire/internal/wsock"
)

func dialWebSocket(ctx context.Context, url string, opts *Options) (gs1.Conn, error) {
	ws, status, err := wsock.Dial(ctx, url, opts.client(), opts.header())
	if status != 0 {
		if wait := redial.AskedWait(err); wait > 0 {
			return nil, redial.After(&StatusError{status}, wait)
		}
		return nil, &StatusError{status}
	}
	if err != nil {
		return nil, err
	}
	return newWebSocketConn(ws, opts.limits(), opts.patience()), nil
}
