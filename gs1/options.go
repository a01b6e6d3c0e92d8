package gs1

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/option"
)

// Options configure a [Conn], [Session], [Feed] or [Follower]. Each uses the
// fields that concern it, so one value can serve them all. Nil and the zero
// value give the defaults.
type Options struct {
	// Format is what a socket, pipe or new file is written in. The default is
	// [Text]. Both formats are read.
	Format Format
	// CRC gives a CRC to each frame that a [Stream] sends.
	CRC bool
	// TLSConfig, if set, makes [Dial] and [Follow] use TLS.
	TLSConfig *tls.Config

	// Canonical replaces the Loose canonical form, whose SHA-256 is a patch's
	// base. This is how a schema's Strict form plugs in. Both ends need the
	// same one, and it may be called from several goroutines at once.
	Canonical func(glyph.Value) ([]byte, error)
	// CompactPatches has [Stream.Set] send only what was appended to a string, or
	// changed in the middle of a list. Other implementations refuse such patches.
	CompactPatches bool
	// Raw delivers frames as they come, without checking seq or final and
	// without keeping state. It is for tools that record or forward.
	Raw bool
	// ManualAck keeps a Session from acknowledging each frame that
	// [Session.Recv] returns. Call [Session.Ack], or send no acks at all.
	ManualAck bool

	// Timeout is how long a peer may send nothing, or a feed's client read
	// nothing, before it is dropped. Pings go out three times as often. The
	// default is 30 s, and a negative one drops nobody.
	Timeout time.Duration
	// RetryFor is how long a Follower goes on trying to get its feed back. By default it never gives up.
	RetryFor time.Duration
	// Cursor is where a Follower starts, from an earlier [Follower.Cursor] or
	// [CursorLatest]. The default is the oldest frame that the feed has.
	Cursor string

	// OnFrame takes the frames that a Feed's clients send, such as a cancel or an approval.
	// from is the name of the client's [View], which has the frame's SID, or is empty if it
	// has none. ctx is the one that the client is served with, such as its request's.
	//
	// The client is told whether OnFrame returned nil, and otherwise gets the text of its
	// error. Those of one connection come one at a time. By default each is refused.
	OnFrame func(ctx context.Context, from string, f Frame) error

	// LogBytes is how much of its latest frames a Feed keeps for replay. The default is 64 MiB.
	LogBytes int
	// EndedBytes is how much a Feed keeps of the last states of ended SIDs, for
	// clients that missed them. The latest is always kept. The default is 8 MiB, or
	// 256 MiB with KeepEnded.
	EndedBytes int
	// KeepEnded is how long after its end a Feed forgets a SID, as [Feed.Forget] does. The
	// time runs while the feed is closed too. By default a SID stays until its room is needed.
	KeepEnded time.Duration
	// Sync makes a feed on disk, or a file, reach the disk before a send
	// returns. Without it frames outlive the process, but maybe not the machine.
	Sync bool

	// MaxPayloadBytes is the largest payload, and so the largest state. The default is 64 MiB.
	MaxPayloadBytes int
	// MaxHeaderBytes is the longest header line. The default is 64 KiB.
	MaxHeaderBytes int
	// Glyph has the limits on a state or row, such as its depth.
	Glyph *glyph.Options
	// MaxSIDs is the most SIDs open in one direction. As many ended ones are
	// remembered by a Session or Follower. The default is 65,536.
	MaxSIDs int
	// MaxStateBytes bounds all the states that a receiver holds, measured as GLYPH
	// text without tables, or at 8 bytes a value if that is more. The default is 256 MiB.
	MaxStateBytes int
	// MaxConns is the most clients of a Feed. The default is 10,000.
	MaxConns int
	// QueueBytes is how much may wait to be written, and how much to be
	// received, before the other side is made to wait. The default is 1 MiB.
	QueueBytes int

	// Logger is told of dropped clients and lost connections. By default nothing is logged.
	Logger *slog.Logger
}

const (
	noTimeout            = -1
	defaultTimeout       = 30 * time.Second
	defaultLogBytes      = 64 << 20
	defaultEndedBytes    = 8 << 20
	defaultKeptBytes     = 256 << 20
	defaultMaxSIDs       = 1 << 16
	defaultMaxStateBytes = 256 << 20
	defaultMaxConns      = 10_000
	defaultQueueBytes    = 1 << 20
)

// withDefaults returns a copy of o, which may be nil, with every default filled in.
func (o *Options) withDefaults() *Options {
	opts := option.Copy(o)
	if opts.Timeout == 0 { // a negative one has a meaning of its own
		opts.Timeout = defaultTimeout
	}
	option.DefaultLength(&opts.LogBytes, defaultLogBytes)
	if opts.KeepEnded > 0 {
		option.DefaultLength(&opts.EndedBytes, defaultKeptBytes)
	}
	option.DefaultLength(&opts.EndedBytes, defaultEndedBytes)
	option.DefaultLength(&opts.MaxPayloadBytes, defaultMaxPayload)
	option.DefaultLength(&opts.MaxSIDs, defaultMaxSIDs)
	option.DefaultLength(&opts.MaxStateBytes, defaultMaxStateBytes)
	option.DefaultLength(&opts.MaxConns, defaultMaxConns)
	option.DefaultLength(&opts.QueueBytes, defaultQueueBytes)
	option.DefaultLogger(&opts.Logger)
	return &opts
}

// patience returns the Timeout of those waits that stay bounded even when peers are never dropped.
func (o *Options) patience() time.Duration {
	if o.Timeout < 0 {
		return defaultTimeout
	}
	return o.Timeout
}

func (o *Options) pingInterval() time.Duration {
	const pingsPerTimeout = 3
	return max(o.patience()/pingsPerTimeout, time.Millisecond)
}

// silence returns the error for a peer that has "sent", "read" or "answered" nothing in time.
func (o *Options) silence(verb string) error {
	return ErrSilent.errorf("the peer has %s nothing for %v (Options.Timeout)", verb, o.patience())
}

// undelivered explains an error of [graceful.Closing.Drain].
func (o *Options) undelivered(err error) error {
	switch err {
	case graceful.ErrStalled:
		return o.silence("read")
	case graceful.ErrBroken, graceful.ErrLeft:
		return fmt.Errorf("gs1: %w: %w", err, io.ErrClosedPipe)
	}
	return err
}

// reader returns the options for reading a peer's frames, in either format.
func (o *Options) reader() *ReaderOptions {
	return &ReaderOptions{
		Format:          Detect,
		MaxPayloadBytes: o.MaxPayloadBytes,
		MaxHeaderBytes:  o.MaxHeaderBytes,
	}
}

func (o *Options) writer() *WriterOptions {
	return &WriterOptions{Format: o.Format, MaxPayloadBytes: o.MaxPayloadBytes}
}

// checkPayload refuses a payload that is too large to send.
func (o *Options) checkPayload(sid uint64, payload []byte) error {
	if len(payload) <= o.MaxPayloadBytes {
		return nil
	}
	err := ErrPayloadTooLarge.errorf("sid %d: payload of %d bytes is above the limit of %d", sid, len(payload), o.MaxPayloadBytes)
	return err.naming(optionMaxPayload)
}
