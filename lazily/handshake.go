package lazily

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

const (
	protocolID        = "lazily-ipc"
	protocolMajor     = 1
	featureSharedBlob = "shared-blob"
	maxHandshakeBytes = 64 << 10
)

// A handshake is the first frame each way, and always JSON.
type handshake struct {
	protocol, codec, session string
	major, maxFrame          uint64
	fragmentation, ordered   bool
	peer                     PeerID
	features                 []string
}

func (o *Options) handshake() handshake {
	h := handshake{
		protocol: protocolID, major: protocolMajor, codec: o.Codec.String(), maxFrame: uint64(o.MaxFrameBytes),
		ordered: true, peer: o.PeerID, session: strings.ToValidUTF8(o.Session, "\ufffd"),
	}
	if h.peer == 0 {
		h.peer = 1 + rand.N[PeerID](1<<53-1) // JavaScript has no larger integers
	}
	return h
}

func (h handshake) appendJSON(b []byte) []byte {
	features := make([]string, len(h.features))
	for i, name := range h.features {
		features[i] = string(jsonwire.AppendString(nil, name))
	}
	return fmt.Appendf(b, `{"protocol_id":%s,"protocol_major_version":%d,"codec":%s,"max_frame_size":%d,`+
		`"fragmentation_supported":%t,"ordered_reliable":%t,"peer_id":%d,"session_id":%s,"features":[%s]}`,
		jsonwire.AppendString(nil, h.protocol), h.major, jsonwire.AppendString(nil, h.codec), h.maxFrame,
		h.fragmentation, h.ordered, h.peer, jsonwire.AppendString(nil, h.session), strings.Join(features, ","))
}

var handshakeShape = jsonwire.NewShape(
	"protocol_id", "protocol_major_version", "codec", "max_frame_size", "peer_id", "session_id",
).WithOptional("fragmentation_supported", "ordered_reliable", "features")

func parseHandshake(b []byte) (handshake, error) {
	var field string
	d := jsonwire.NewScanner(b)
	h := handshake{ordered: true}
	obj := d.OpenObject(handshakeShape)
	for d.NextField(&obj) {
		h.read(&d, obj.Field)
		if d.Failed() {
			field = obj.Field
		}
	}
	d.ExpectEnd()
	if d.Failed() {
		err := decodeError(JSON, d.Fault)
		reason := strings.TrimPrefix(err.Error(), "lazily: ")
		if field == "" {
			reason = "the first frame is not one, and a peer without one needs Options.NoHandshake: " + reason
		}
		return handshake{}, &HandshakeError{Field: field, Reason: reason}
	}
	return h, nil
}

func (h *handshake) read(d *jsonwire.Scanner, field string) {
	text := func(d *jsonwire.Scanner) string { return string(d.ReadString()) }
	switch field {
	case "protocol_id":
		h.protocol = text(d)
	case "protocol_major_version":
		h.major = d.ReadUint()
	case "codec":
		h.codec = text(d)
	case "max_frame_size":
		h.maxFrame = d.ReadUint()
	case "peer_id":
		h.peer = PeerID(d.ReadUint())
	case "session_id":
		h.session = text(d)
	case "fragmentation_supported":
		h.fragmentation = d.ReadBool()
	case "ordered_reliable":
		h.ordered = d.ReadBool()
	case "features":
		h.features = jsonwire.ReadList(d, func(name *string) { *name = text(d) })
	}
}

// negotiate returns what both have agreed on, with the peer's ID.
func (h handshake) negotiate(theirs handshake) (handshake, error) {
	differs := func(field, ours, theirs, option string) error {
		return &HandshakeError{field, fmt.Sprintf("the peer has %s, and this end %q%s", printable.Excerpt([]byte(theirs)), ours, option)}
	}
	switch {
	case h.protocol != theirs.protocol:
		return h, differs("protocol_id", h.protocol, theirs.protocol, "")
	case h.major != theirs.major:
		return h, &HandshakeError{"protocol_major_version", fmt.Sprintf("the peer has %d, and this end %d", theirs.major, h.major)}
	case h.codec != theirs.codec:
		return h, differs("codec", h.codec, theirs.codec, " (Options.Codec)")
	case !h.ordered || !theirs.ordered:
		return h, &HandshakeError{"ordered_reliable", "a graph needs an ordered and reliable channel"}
	case h.maxFrame == 0 || theirs.maxFrame == 0:
		return h, &HandshakeError{"max_frame_size", "it is 0"}
	case h.session == "" || h.session != theirs.session:
		return h, differs("session_id", h.session, theirs.session, " (Options.Session)")
	}
	h.peer, h.maxFrame, h.fragmentation = theirs.peer, min(h.maxFrame, theirs.maxFrame), h.fragmentation && theirs.fragmentation
	h.features = slices.DeleteFunc(slices.Clone(h.features), func(name string) bool { return !slices.Contains(theirs.features, name) })
	return h, nil
}

func (h handshake) sharesBlobs() bool { return slices.Contains(h.features, featureSharedBlob) }

// shake exchanges handshakes, unless there are to be none, and returns what was agreed.
func (l *link) shake(ours handshake) (agreed handshake, err error) {
	if l.opts.NoHandshake {
		return handshake{}, nil
	}
	defer time.AfterFunc(l.opts.Timeout, func() {
		l.fail(fmt.Errorf("%w: it has sent no handshake in %v (Options.Timeout)", ErrSilent, l.opts.Timeout))
	}).Stop()
	// Neither end waits for the other, and a pipe may have no buffer.
	written := make(chan error, 1)
	go func() { written <- l.write(l.ctx, setPrefix(ours.appendJSON(make([]byte, framing.PrefixLen)))) }()
	l.setLimit(maxHandshakeBytes, "a handshake's")
	frame, err := l.frame(true)
	if err == nil {
		agreed, err = parseHandshake(frame)
	}
	if err == nil {
		agreed, err = ours.negotiate(agreed)
	}
	if err != nil {
		l.refuse(written, err)
		return agreed, err
	}
	if err := <-written; err != nil && !hungUp(err) { // what a peer sent before it hung up still counts
		return agreed, err
	}
	l.setLimit(int(agreed.maxFrame), "Options.MaxFrameBytes, at both ends")
	return agreed, nil
}

// refuse ends the link once our handshake has arrived, since that tells the peer why.
func (l *link) refuse(written <-chan error, cause error) {
	defer time.AfterFunc(linger, func() { l.fail(cause) }).Stop()
	if <-written != nil {
		return
	}
	var closing sync.WaitGroup
	defer closing.Wait()
	closing.Go(func() { l.hangUp(cause) })
	_, _ = io.Copy(io.Discard, l.conn)
	l.fail(cause)
}
