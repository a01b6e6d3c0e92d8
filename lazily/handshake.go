package lazily

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

const (
	protocolID        = "lazily-ipc"
	protocolMajor     = 1
	featureSharedBlob = "shared-blob"
	maxHandshakeBytes = 64 << 10

	// featureParts is followed by the size of the largest message, in decimal. It stands in place
	// of fragmentation_supported, for which the protocol has no format.
	featureParts = "triwire-parts-v1:"

	// maxSafePeerID is the largest integer that a JavaScript peer can hold exactly.
	maxSafePeerID = 1<<53 - 1
)

// A handshake is the first frame each way. It is JSON, whatever the codec.
type handshake struct {
	protocol      string
	major         uint64
	codec         string
	maxFrame      uint64
	fragmentation bool
	ordered       bool
	peer          PeerID
	session       string
	features      []string

	// These are set only in what two ends agree on.
	maxMessage   uint64 // This is 0 unless both offer parts.
	peerMaxFrame uint64
}

// handshake returns the handshake of an end that has these options, with no features.
func (o *Options) handshake() handshake {
	peer := o.PeerID
	if peer == 0 {
		peer = 1 + rand.N[PeerID](maxSafePeerID)
	}
	return handshake{
		protocol: protocolID,
		major:    protocolMajor,
		codec:    o.Codec.String(),
		maxFrame: uint64(o.frameLimit().bytes),
		ordered:  true,
		peer:     peer,
		session:  strings.ToValidUTF8(o.Session, "\ufffd"),
	}
}

func (h handshake) sharesBlobs() bool { return slices.Contains(h.features, featureSharedBlob) }

// offeringParts returns h with the offer of messages in parts, of up to limit bytes.
func (h handshake) offeringParts(limit int) handshake {
	h.features = append(slices.Clip(h.features), featureParts+strconv.Itoa(limit))
	return h
}

// partsLimit returns the largest message that h offers to have in parts, or 0 if it makes no such offer.
func (h handshake) partsLimit() uint64 {
	for _, name := range h.features {
		digits, ok := strings.CutPrefix(name, featureParts)
		if !ok {
			continue
		}
		if limit, err := strconv.ParseUint(digits, 10, 64); err == nil {
			return limit
		}
	}
	return 0
}

func (h handshake) appendJSON(b []byte) []byte {
	b = append(b, `{"protocol_id":`...)
	b = jsonwire.AppendString(b, h.protocol)
	b = appendUintField(b, `,"protocol_major_version":`, h.major)
	b = append(b, `,"codec":`...)
	b = jsonwire.AppendString(b, h.codec)
	b = appendUintField(b, `,"max_frame_size":`, h.maxFrame)
	b = append(b, `,"fragmentation_supported":`...)
	b = strconv.AppendBool(b, h.fragmentation)
	b = append(b, `,"ordered_reliable":`...)
	b = strconv.AppendBool(b, h.ordered)
	b = appendUintField(b, `,"peer_id":`, h.peer)
	b = append(b, `,"session_id":`...)
	b = jsonwire.AppendString(b, h.session)
	b = append(b, `,"features":`...)
	b = jsonwire.AppendList(b, h.features, func(name *string, b []byte) []byte {
		return jsonwire.AppendString(b, *name)
	})
	return append(b, '}')
}

// agreeWith parses a peer's first frame, and returns what it has in common with h.
func (h handshake) agreeWith(frame []byte) (handshake, error) {
	theirs, err := parseHandshake(frame)
	if err != nil {
		return handshake{}, err
	}
	return h.negotiate(theirs)
}

var handshakeShape = jsonwire.NewShape(
	"protocol_id", "protocol_major_version", "codec", "max_frame_size", "peer_id", "session_id",
).WithOptional("fragmentation_supported", "ordered_reliable", "features")

// parseHandshake decodes a peer's first frame. Any error is a [*HandshakeError].
func parseHandshake(b []byte) (handshake, error) {
	h := handshake{ordered: true}
	var badField string
	s := jsonwire.NewScanner(b)
	obj := s.OpenObject(handshakeShape)
	for s.NextField(&obj) {
		h.readField(&s, obj.Field)
		if s.Failed() {
			badField = obj.Field
		}
	}
	s.ExpectEnd()
	if !s.Failed() {
		return h, nil
	}

	reason := strings.TrimPrefix(decodeError(JSON, s.Fault).Error(), "lazily: ")
	if badField == "" {
		reason = "the first frame is not one, and a peer without one needs Options.NoHandshake: " + reason
	}
	return handshake{}, &HandshakeError{Field: badField, Reason: reason}
}

func (h *handshake) readField(s *jsonwire.Scanner, field string) {
	switch field {
	case "protocol_id":
		h.protocol = string(s.ReadString())
	case "protocol_major_version":
		h.major = s.ReadUint()
	case "codec":
		h.codec = string(s.ReadString())
	case "max_frame_size":
		h.maxFrame = s.ReadUint()
	case "peer_id":
		h.peer = PeerID(s.ReadUint())
	case "session_id":
		h.session = string(s.ReadString())
	case "fragmentation_supported":
		h.fragmentation = s.ReadBool()
	case "ordered_reliable":
		h.ordered = s.ReadBool()
	case "features":
		h.features = jsonwire.ReadList(s, func(name *string) { *name = string(s.ReadString()) })
	}
}

// negotiate returns what both ends have in common, with the peer's ID. Any error is a
// [*HandshakeError].
func (h handshake) negotiate(theirs handshake) (handshake, error) {
	if field, reason := h.firstMismatch(theirs); field != "" {
		return h, &HandshakeError{Field: field, Reason: reason}
	}

	agreed := h
	agreed.peer = theirs.peer
	agreed.maxFrame = min(h.maxFrame, theirs.maxFrame)
	agreed.peerMaxFrame = theirs.maxFrame
	agreed.maxMessage = min(h.partsLimit(), theirs.partsLimit())
	agreed.fragmentation = h.fragmentation && theirs.fragmentation
	agreed.features = keep(h.features, func(name string) bool {
		return slices.Contains(theirs.features, name)
	})
	return agreed, nil
}

// firstMismatch returns the first field that keeps the two ends from talking, or "".
func (h handshake) firstMismatch(theirs handshake) (field, reason string) {
	switch {
	case h.protocol != theirs.protocol:
		return "protocol_id", describeMismatch(h.protocol, theirs.protocol)
	case h.major != theirs.major:
		return "protocol_major_version", fmt.Sprintf("the peer has %d, and this end %d", theirs.major, h.major)
	case h.codec != theirs.codec:
		return "codec", describeMismatch(h.codec, theirs.codec) + " (Options.Codec)"
	case !h.ordered || !theirs.ordered:
		return "ordered_reliable", "a graph needs an ordered and reliable channel"
	case h.maxFrame == 0 || theirs.maxFrame == 0:
		return "max_frame_size", "it is 0"
	case h.session == "" || h.session != theirs.session:
		return "session_id", describeMismatch(h.session, theirs.session) + " (Options.Session)"
	}
	return "", ""
}

func describeMismatch(ours, theirs string) string {
	return fmt.Sprintf("the peer has %s, and this end %q", printable.Excerpt([]byte(theirs)), ours)
}
