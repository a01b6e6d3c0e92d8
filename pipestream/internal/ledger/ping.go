package ledger

import (
	"strings"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A ping is a checkpoint that covers no entity, and so is echoed at once. Its ID is longer
// than a packet, so the echo shows that packets of the full size get through in both directions.

// PingSize is about the bytes of a ping, and of its echo.
const PingSize = 1536

var pingID = strings.Repeat("0", PingSize)

// Ping sends a ping. Only a peer with the extension is known to echo it.
func (l *Ledger) Ping() {
	l.lastSequence++
	l.ping = l.lastSequence
	longResolved := max(1, distance(2*MaxWindow, l.outScopes[0].cursor()))
	l.Send(wire.Checkpoint{CheckpointFrame: &pb.CheckpointFrame{
		CheckpointId:       new(pingID),
		SequenceNumber:     new(l.ping),
		CheckpointEntityId: new(longResolved),
	}})
}

// Pinging reports whether the echo of the last ping has yet to come.
func (l *Ledger) Pinging() bool { return l.ping != 0 }

// Advances returns a count that rises whenever the peer opens an entity, or ends one of ours.
func (l *Ledger) Advances() uint64 { return l.Received.Opened + l.finalsReceived }
