package lazily

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/option"
)

// Options configure a [Server] or a [Replica]. Nil and the zero value give the
// defaults, with which a Server grants nothing.
type Options struct {
	// Codec and Session have to be the same at both ends. The defaults are [JSON] and "default".
	Codec   Codec
	Session string
	// PeerID is what this end calls itself. The default is random, for each connection.
	PeerID PeerID
	// MaxFrameBytes is the largest frame, of which the lower of the two ends' applies. A
	// Server's is also the largest message that it takes from a peer. The default is 16 MiB.
	MaxFrameBytes int
	// MaxMessageBytes is the largest encoded message, and so bounds a Snapshot. The lower
	// of the two ends' applies. One above a frame goes in parts, and is applied whole. That
	// needs a handshake, and this package at both ends: any other peer is held to one frame.
	//
	// The default is 1 GiB. If MaxFrameBytes is above that, or was lowered from its own
	// default, the default is MaxFrameBytes.
	MaxMessageBytes int
	// NoHandshake is for local links, and peers that have none. Nothing is then
	// negotiated or checked, and there is no shared memory.
	NoHandshake bool
	// TLSConfig is for the tls:// URLs of [Listen] and [Dial].
	TLSConfig *tls.Config
	// SharedMemory, if both ends have it, carries large values. See package shm.
	SharedMemory SharedMemory

	// Timeout is how long a peer may be unreachable, or stall in connecting, in
	// reading, inside a frame or with a Snapshot that is due. The default is 30 seconds.
	Timeout time.Duration
	// Heartbeat also notices a peer that is reachable and frozen. Set it at both ends
	// or neither: each sends an OutboxAck now and then, and takes silence for death.
	Heartbeat bool
	// Logger is told of connections that fail, and writes that are refused. By default nothing is logged.
	Logger *slog.Logger

	// Authorize tells a Server what a peer may do, or refuses it with an error. It is
	// called after the handshake, and by Reauthorize. ctx has the values of the one
	// that the connection is served with, such as an HTTP request's.
	Authorize func(ctx context.Context, peer *Peer) (Grants, error)
	// OnRefused, if set, is told of each op that a Server did not let a peer write.
	OnRefused func(peer *Peer, r Refusal)
	// OnCommand runs the commands of the peers that have Grants.Commands: one at a time for each
	// peer, and each at most once. [Identity] of ctx says who sent it. The sender is shown the error.
	// ctx outlasts a connection that breaks. It ends when the peer is cut off, by Server.Close or
	// the end of the context that it is served with, and at the command's deadline if that has one.
	OnCommand func(ctx context.Context, c Command) error
	// MaxOutcomes is how many outcomes of commands and edits a Server remembers, for peers that ask again.
	// Past it, the identity that has the most loses its oldest. The default is 65,536.
	MaxOutcomes int
	// MaxConns bounds a Server's connections. The default is 10,000.
	MaxConns int
	// BacklogBytes is how far a Server lets a peer fall behind, before one Snapshot
	// takes the place of its Deltas. Each op counts 128 bytes more than it holds. The default is 8 MiB.
	BacklogBytes int
	// MinBlobBytes is the size from which a Server puts a value in shared memory. The default is 16 KiB.
	MinBlobBytes int

	// OnMessage, if set, is called with each message that a Replica has applied, before
	// it reads the next. To follow the graph without slowing it, use [Replica.Changes].
	OnMessage func(Message)
	// Lenient gives a Replica the rules of [ReceiverOptions.Lenient]. Connecting then waits for no Snapshot.
	Lenient bool
	// ReconnectOnGap has a Replica get a Snapshot by connecting again, for producers
	// that cannot decode a [ResyncRequest]. A Server that has it sends no [OutboxAck] for a write,
	// since the peers of that age cannot decode one either. Nor does one whose Codec is [Binary].
	ReconnectOnGap bool
	// RetryFor is how long a Replica tries to connect again. By default it never gives up.
	RetryFor time.Duration
}

const (
	defaultSession      = "default"
	defaultTimeout      = 30 * time.Second
	defaultMaxMessage   = 1 << 30
	defaultMaxConns     = 10_000
	defaultMaxOutcomes  = 1 << 16
	defaultBacklogBytes = 8 << 20
	defaultMinBlobBytes = 16 << 10
)

// withDefaults returns a copy of the options, which may be nil, with the defaults filled in.
func (o *Options) withDefaults() *Options {
	opts := option.Copy(o)
	opts.Session = cmp.Or(opts.Session, defaultSession)
	option.DefaultLength(&opts.MaxFrameBytes, defaultMaxFrame)
	option.DefaultLength(&opts.MaxMessageBytes, defaultMessageLimit(opts.MaxFrameBytes))
	option.Default(&opts.Timeout, defaultTimeout)
	option.DefaultLogger(&opts.Logger)
	option.Default(&opts.MaxConns, defaultMaxConns)
	option.Default(&opts.MaxOutcomes, defaultMaxOutcomes)
	option.DefaultLength(&opts.BacklogBytes, defaultBacklogBytes)
	option.DefaultLength(&opts.MinBlobBytes, defaultMinBlobBytes)

	// The Rust crate cannot read its own references in this codec.
	if opts.NoHandshake || opts.Codec == Postcard {
		opts.SharedMemory = nil
	}
	return &opts
}

// defaultMessageLimit returns the default of Options.MaxMessageBytes. A program
// that asks for small frames does so to bound its memory, and keeps that bound.
func defaultMessageLimit(maxFrame int) int {
	if maxFrame < defaultMaxFrame {
		return maxFrame
	}
	return max(maxFrame, defaultMaxMessage)
}
