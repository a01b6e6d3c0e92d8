package lazilyrtc

import (
	"io"

	"github.com/triwire/triwire/lazily/internal/prefix"
)

// refusal is the message that stands for one that is too large. No codec starts so.
const refusal = "\xff\xff\xff\xff"

// A bare channel has one frame in each message.
type bare struct {
	prefix.Reader
	prefix.Writer
	channel *channel
	message []byte
}

func newBare(c *channel) *bare {
	b := &bare{channel: c}
	b.Reader.Part = func(p []byte) (int, bool, error) {
		first := len(c.unread) == 0
		n, end, err := c.readPart(p)
		if first && end && string(p[:n]) == refusal {
			return 0, false, prefix.Unknown
		}
		return n, end, err
	}
	b.Writer.Part = func(p []byte, _, last bool) error {
		if b.message = append(b.message, p...); !last {
			return nil
		}
		defer func() { b.message = b.message[:0] }()
		return c.send(b.message)
	}
	return b
}

func (b *bare) LimitFrames(limit int) (sendable int) {
	b.Limit = limit
	return int(min(b.channel.pc.SCTP().GetCapabilities().MaxMessageSize, maxMessageBytes))
}

func (b *bare) CloseWrite() error {
	if b.Refused() > 0 {
		_ = b.channel.send([]byte(refusal))
	}
	return b.channel.CloseWrite()
}

// Unwrap lets a close find the channel's backlog.
func (b *bare) Unwrap() io.ReadWriteCloser { return b.channel }

func (b *bare) Close() error { return b.channel.Close() }
