package pipestream

import (
	"context"
	"log/slog"
	"math"
	"runtime"
	"time"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/slot"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Options configure one end of a connection. Nil and the zero value give the
// defaults. Every limit applies to each connection separately.
type Options struct {
	// Handler processes the entities that the peer sends, results aside. Without
	// one they are refused. A [Server]'s own Handler, if it has one, takes its place.
	Handler Handler
	// VerifyFirst holds each payload, on disk if need be, and checks its SHA-256
	// before the Handler starts. Otherwise the Handler reads it as it arrives.
	VerifyFirst bool
	// MaxHandlers is how many calls of the Handler run at once. The default is
	// 16, or twice the number of CPUs if that is more. With [Server.MaxHandlers],
	// the default lets one connection use all of that.
	MaxHandlers int
	// Logger is told of failed entities and connections, and of retries. By default nothing is logged.
	Logger *slog.Logger

	// OnStatus, if set, is told of each status of each entity but results. The
	// calls are in order, on one goroutine. If 65,536 are waiting, further ones
	// are dropped and counted in [Stats].
	OnStatus func(StatusChange)
	// OnYield, if set, runs in a goroutine of its own when the peer pauses one of
	// our entities. It may call [Conn.Resume], then or later.
	OnYield func(ctx context.Context, conn *Conn, y Yielded)

	// Claims keeps deferred entities. The default is [NewClaimMemory] with 256 MiB,
	// shared by a Server's connections. Package claimdb has one on disk.
	Claims ClaimStore
	// ClaimLife is how long a claim can be redeemed. The default is 24 hours.
	ClaimLife time.Duration
	// MaxRetries caps what a peer's [Policy] may ask for. The default is 100.
	MaxRetries int

	// MaxResends is how often a [Pool] sends a part again because the processor that had it
	// was lost, hung or was benched. A policy's retries do not count. The default is 5.
	MaxResends int

	// CoreOnly offers Layer 0 alone: no scopes, digests, barriers, policies or claims.
	CoreOnly bool
	// MaxDepth is how deep trees may nest, from 1 to the default of 7.
	// This and the next two are negotiated: the lower offer wins.
	MaxDepth int
	// MaxEntitiesPerScope bounds the parts of one tree, and the open roots.
	// The default is the protocol's most, 4,294,967,292.
	MaxEntitiesPerScope int64
	// Window is how far the IDs of a scope may run ahead of the oldest that is
	// unresolved. The default is 16,384, and the most is 16,777,216.
	Window int

	// PartSize is the size of the parts into which a stream is cut. The default is 1 MiB.
	PartSize int64
	// MaxInFlight is how many payloads may await their outcome at once. The peer
	// may open twice as many streams, which leaves room for results; if both ends
	// send, give both the same value. The default is 128, and more where that
	// would leave handlers of either end idle, up to half of Window.
	MaxInFlight int
	// MaxUndeliveredBytes is how much may wait for [Tree.Results] before sending
	// on that tree pauses. Each part counts 1 KiB more than its result. The
	// default is 64 MiB.
	MaxUndeliveredBytes int64

	// BufferBytes is the memory for payloads that wait, in each direction. What
	// does not fit goes to a temporary file. The default is 32 MiB.
	BufferBytes int64
	// MaxSpoolBytes bounds each of those two files. The default is 16 GiB.
	MaxSpoolBytes int64
	// MaxHeldBytes bounds the headers of parts that stages hold for their trees,
	// at 512 bytes more for each. Their payloads are spooled. The default is 256 MiB.
	MaxHeldBytes int64
	// SpoolDir is where the temporary files go. The default is the system's temporary folder.
	SpoolDir string

	// MaxEntityBytes is the largest payload accepted. By default there is no limit.
	MaxEntityBytes int64
	// MaxHeaderBytes is the largest entity header, with its metadata. The default is 1 MiB.
	MaxHeaderBytes int
	// MaxOpenEntities bounds the peer's unfinished entities over all scopes, and
	// separately their chunks. The default is 65,536.
	MaxOpenEntities int
	// MaxControlBytes is how far the peer may fall behind in reading the control
	// stream before the connection is closed. The default is 16 MiB.
	MaxControlBytes int

	// Timeout is how long a checkpoint may go without progress, and so may each wait for what
	// the peer owes at once: its capabilities, a header, a next chunk, room for a result, the
	// answer to a withdrawal. Waiting for a turn on a slow link counts as progress.
	// It never limits a Handler, as [Policy.Timeout] does. The default is 30 seconds.
	Timeout time.Duration
	// IdleTimeout is how long the peer may be unreachable. Keep-alives are sent,
	// so work may be silent for any time. The default is 30 seconds, and 10 for a [Pool].
	// A path that carries only those small packets fails after one and a half times as long.
	IdleTimeout time.Duration
	// Heartbeat is how long the control stream may be idle before a heartbeat is
	// sent. The default is 30 seconds.
	Heartbeat time.Duration
	// HeartbeatTimeout, if set, closes the connection once nothing has come on the
	// control stream for that long, though the peer is reachable. Heartbeats are
	// optional, so set it only for peers that send them.
	HeartbeatTimeout time.Duration

	// StatusInterval, if set, sends control frames only at this interval, even when
	// there are none, so that their timing says little about the work.
	StatusInterval time.Duration
	// StatusPadding is the size of which each such write is a multiple. The default is 1 KiB.
	StatusPadding int

	autoInFlight bool        // MaxInFlight was not set, and so follows the number of handlers
	serverLimit  *slot.Limit // is that of Server.MaxHandlers, or nil
	serverSlots  int         // is its size
	firstID      uint32      // for tests
}

// defaultInFlight is the least that the default of Options.MaxInFlight comes to.
const defaultInFlight = 128

// withDefaults returns a copy of o, which may be nil, with every default filled in.
func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.DefaultLogger(&opts.Logger)
	option.Default(&opts.MaxHandlers, max(16, 2*runtime.GOMAXPROCS(0)))
	option.Default(&opts.MaxDepth, wire.MaxDepth)
	option.Default(&opts.Window, 16<<10)
	option.Default(&opts.PartSize, 1<<20)
	if opts.MaxInFlight <= 0 {
		opts.MaxInFlight = defaultInFlight
		opts.autoInFlight = true
	}
	option.Default(&opts.MaxUndeliveredBytes, 64<<20)
	option.Default(&opts.BufferBytes, spool.DefaultMemory)
	option.Default(&opts.MaxSpoolBytes, spool.DefaultDisk)
	option.Default(&opts.MaxHeaderBytes, wire.DefaultMaxHeader)
	option.Default(&opts.MaxOpenEntities, 64<<10)
	option.Default(&opts.MaxControlBytes, 16<<20)
	option.Default(&opts.Timeout, 30*time.Second)
	option.Default(&opts.IdleTimeout, 30*time.Second)
	option.Default(&opts.Heartbeat, 30*time.Second)
	option.Default(&opts.StatusPadding, 1<<10)
	option.Default(&opts.ClaimLife, 24*time.Hour)
	option.Default(&opts.MaxRetries, retry.DefaultMaxRetries)
	option.Default(&opts.MaxResends, 5)
	option.Default(&opts.MaxHeldBytes, family.DefaultMaxHeld)
	opts.StatusPadding = min(opts.StatusPadding, wire.MaxLength)
	if opts.Claims == nil {
		opts.Claims = NewClaimMemory(0)
	}
	return opts
}

// handlers returns how many calls of the Handler may run at once for one connection.
func (o *Options) handlers() int {
	if o.serverLimit == nil {
		return o.MaxHandlers
	}
	return min(o.MaxHandlers, o.serverSlots)
}

// offeredHandlers returns the number of handlers that the peer is told of. The peer may
// send a few more entities than that, which must not overrun MaxOpenEntities, nor take
// the streams that results need.
func (o *Options) offeredHandlers() int {
	offered := min(o.handlers(), max(o.MaxOpenEntities/4, 1), math.MaxInt32)
	if !o.autoInFlight {
		offered = min(offered, max(o.MaxInFlight, defaultInFlight))
	}
	return offered
}

// inFlightFor returns how many payloads may be on their way to an end that has so many handlers.
// It has a quarter to spare, so that a handler that returns finds the next one waiting.
func (o *Options) inFlightFor(handlers int) int {
	if !o.autoInFlight {
		return o.MaxInFlight
	}
	most := min(o.Window, ledger.MaxWindow) / 2
	handlers = min(handlers, most)
	return max(defaultInFlight, min(handlers+handlers/4, most))
}

// fitToPeer raises the default of MaxInFlight to keep so many handlers of the peer's busy.
func (o *Options) fitToPeer(handlers int, limits wire.Limits) {
	// Before the revision, a peer's streams do not grow with its handlers. Work that
	// took them all would leave none for the results which its handlers may wait for.
	if limits.Revised || o.Handler == nil {
		o.MaxInFlight = o.inFlightFor(handlers)
	}
}

// warnOfIdleHandlers logs the option, if any, that keeps handlers from being used.
func (o *Options) warnOfIdleHandlers() {
	handlers := o.handlers()
	var limit string
	switch {
	case !o.autoInFlight && o.MaxInFlight < handlers:
		limit = "Options.MaxInFlight"
	case o.Window/2 < handlers:
		limit = "Options.Window"
	case o.MaxEntitiesPerScope > 0 && o.MaxEntitiesPerScope < int64(handlers):
		limit = "Options.MaxEntitiesPerScope"
	case o.offeredHandlers() < handlers:
		limit = "Options.MaxOpenEntities"
	default:
		return
	}
	o.Logger.Warn("pipestream: one connection may not get to use all of MaxHandlers", "handlers", handlers, "raise", limit)
}

// offer returns what goes in our Capabilities frame.
func (o *Options) offer() wire.Limits {
	limits := wire.Limits{
		Entities:  wire.MaxEntities,
		Window:    uint32(min(o.Window, ledger.MaxWindow)),
		Extension: true,
	}
	if o.MaxEntitiesPerScope > 0 {
		limits.Entities = uint32(min(o.MaxEntitiesPerScope, wire.MaxEntities))
	}
	if !o.CoreOnly {
		limits.Layer = 2
		limits.Depth = min(o.MaxDepth, wire.MaxDepth)
	}
	return limits
}

// newSpool returns the space for the waiting payloads of one direction.
func (o *Options) newSpool() *spool.Store {
	return spool.NewStore(o.SpoolDir, o.BufferBytes, o.MaxSpoolBytes)
}
