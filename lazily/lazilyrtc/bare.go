package lazilyrtc

import (
	"io"

	"github.com/triwire/triwire/lazily/internal/prefix"
)

// refusal is the message that stands for one that is too large. No codec starts so.
const refusal = "\xff\xff\xff\xff"

// A bareChannel is a channel that has one frame in each message, without its length.
type bareChannel struct {
	channel *channel

	prefix.Reader
	prefix.Writer
	message []byte // what has been written of the next one
}

func newBareChannel(c *channel) *bareChannel {
	b := &bareChannel{channel: c}
	b.Reader.Part = b.readPart
	b.Writer.Part = b.writePart
	return b
}

func (b *bareChannel) readPart(p []byte) (n int, end bool, err error) {
	first := len(b.channel.unread) == 0
	n, end, err = b.channel.readPart(p)
	if first && end && string(p[:n]) == refusal {
		return 0, false, prefix.Unknown
	}
	return n, end, err
}

// writePart collects a message, since a data channel takes each one whole.
func (b *bareChannel) writePart(p []byte, _, last bool) error {
	b.message = append(b.message, p...)
	if !last {
		return nil
	}
	err := b.channel.send(b.message)
	b.message = b.message[:0]
	return err
}

// LimitFrames sets the largest message that is read, and returns the largest that can be sent.
func (b *bareChannel) LimitFrames(limit int) (sendable int) {
	b.Limit = limit
	peersLimit := b.channel.pc.SCTP().GetCapabilities().MaxMessageSize
	return int(min(peersLimit, maxMessageBytes))
}

// CloseWrite first sends the refusal of a message that is too large, if there was one.
func (b *bareChannel) CloseWrite() error {
	if b.Refused() > 0 {
		_ = b.channel.send([]byte(refusal)) // fails only if the channel has ended
	}
	return b.channel.CloseWrite()
}

// Unwrap lets a close find the channel's backlog.
func (b *bareChannel) Unwrap() io.ReadWriteCloser { return b.channel }

func (b *bareChannel) Close() error { return b.channel.Close() }
