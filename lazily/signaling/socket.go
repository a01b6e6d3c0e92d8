package signaling

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// This file has what the Server and the Client both do with a WebSocket.

// keepAlive pings the other end, and calls fail if that is dead. It closes ws when ctx
// ends, which fail has to bring about.
func keepAlive(ctx context.Context, fail context.CancelCauseFunc, ws *wsock.Conn, timeout time.Duration) {
	if alive := ws.KeepAlive(ctx, timeout); !alive {
		fail(fmt.Errorf("signaling: %w for %v (Options.Timeout)", lazily.ErrSilent, timeout))
	}
	ws.Abort()
}

// readMessage returns the next message, which may have at most limit bytes. Only closing
// ws interrupts it.
func readMessage(ws *wsock.Conn, limit int) ([]byte, error) {
	ws.SetReadLimit(int64(limit))
	_, b, err := ws.Read(context.Background())
	ws.Heard()
	if errors.Is(err, websocket.ErrMessageTooBig) {
		return nil, fmt.Errorf("signaling: a message is above the limit of %d bytes (Options.MaxMessageBytes)", limit)
	}
	return b, err
}
