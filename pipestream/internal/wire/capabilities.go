package wire

import (
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// extensionVersion is the version of our extension that an Offer names.
const extensionVersion = 1

// revision is the latest revision of that version. A revision only adds fields.
const revision = 1

// Capabilities is a CAPABILITIES frame. On the wire, the fields of Offer follow
// the draft's in the same message.
type Capabilities struct {
	*pb.Capabilities
	Offer *ext.Offer
}

// Capabilities returns the frame that offers l. The session may be empty.
func (l Limits) Capabilities(session string) Capabilities {
	c := Capabilities{
		Capabilities: &pb.Capabilities{
			Layer0Core:          new(true),
			Layer1Recursive:     new(l.Layer >= 1),
			Layer2Resilience:    new(l.Layer >= 2),
			MaxScopeDepth:       new(uint32(l.Depth)),
			MaxEntitiesPerScope: new(l.Entities),
			MaxWindowSize:       new(l.Window),
		},
		Offer: new(ext.Offer),
	}
	if l.Extension {
		c.Offer.Extension = new(uint64(extensionVersion))
	}
	if l.Revised {
		c.Offer.Revision = new(uint32(revision))
	}
	if session != "" {
		c.Offer.SessionId = &session
	}
	return c
}

// Append implements Frame.
func (c Capabilities) Append(b []byte) []byte {
	return appendSized(append(b, typeCapabilities), c.Capabilities, c.Offer)
}

func parseCapabilities(b []byte, _ Limits) (Frame, *Error) {
	c := Capabilities{Capabilities: new(pb.Capabilities), Offer: new(ext.Offer)}
	if fault := unmarshal(b, c.Capabilities); fault != nil {
		return nil, fault
	}
	if fault := unmarshal(b, c.Offer); fault != nil {
		// Another implementation may use the Offer's field numbers for something else.
		c.Offer.Reset()
	}
	return c, nil
}

// Negotiate returns what both endpoints can do. An absent limit is the default.
func Negotiate(local, peer Capabilities) (Limits, *Error) {
	l := Limits{
		Layer:     2,
		Depth:     MaxDepth,
		Entities:  MaxEntities,
		Window:    MaxWindow,
		Extension: true,
		Revised:   true,
	}
	for _, c := range [...]Capabilities{local, peer} {
		if c.Layer0Core != nil && !*c.Layer0Core {
			return Limits{}, Errorf(LayerUnsupported, "Layer 0 is required, and layer0_core is false")
		}
		if !c.GetLayer1Recursive() {
			l.Layer = 0
			l.Depth = 0
		}
		if !c.GetLayer2Resilience() {
			l.Layer = min(l.Layer, 1)
		}
		l.Depth = int(minOffered(uint32(l.Depth), c.MaxScopeDepth))
		l.Entities = minOffered(l.Entities, c.MaxEntitiesPerScope)
		l.Window = minOffered(l.Window, c.MaxWindowSize)
		if c.Offer.GetExtension() != extensionVersion {
			l.Extension = false
		}
		if !l.Extension || c.Offer.GetRevision() < revision {
			l.Revised = false
		}
	}

	if l.Entities == 0 || l.Window == 0 {
		return Limits{}, Errorf(EntityInvalid, "max_entities_per_scope or max_window_size is 0, so nothing could be sent")
	}
	return l, nil
}

// minOffered returns the lower of a limit and an offer, which may be absent.
func minOffered(limit uint32, offered *uint32) uint32 {
	if offered == nil {
		return limit
	}
	return min(limit, *offered)
}
