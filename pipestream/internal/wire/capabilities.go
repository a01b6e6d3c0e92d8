package wire

import (
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// The draft's default limits are more than its own ID arithmetic can handle,
// so these are the most that a connection agrees to.
const (
	MaxEntities = MaxID
	MaxWindow   = 2_147_483_646
)

// Limits are what an endpoint offers, or what a connection agreed on.
type Limits struct {
	// Layer is the highest protocol layer.
	Layer int
	Depth int
	// Entities bounds one parent's children, and the open entities of scope 0.
	Entities uint32
	Window   uint32
	// Extension is whether our private frames are understood.
	Extension bool
}

// Need refuses what belongs to a layer that the connection lacks.
func (l Limits) Need(layer int, what string) *Error {
	if l.Layer >= layer {
		return nil
	}
	return Errorf(LayerUnsupported, "%s needs Layer %d, and the connection has Layer %d", what, layer, l.Layer)
}

// CheckDepth refuses a scope that would lie deeper than the limit.
func (l Limits) CheckDepth(depth int) *Error {
	if depth <= l.Depth {
		return nil
	}
	return Errorf(DepthExceeded, "depth %d is above the negotiated limit of %d (Options.MaxDepth)", depth, l.Depth)
}

// Capabilities is a CAPABILITIES frame.
type Capabilities struct {
	*pb.Capabilities
	Offer *ext.Offer
}

// Capabilities returns the frame that offers l. The session may be empty.
func (l Limits) Capabilities(session string) Capabilities {
	c := Capabilities{Offer: new(ext.Offer), Capabilities: &pb.Capabilities{
		Layer0Core:          new(true),
		Layer1Recursive:     new(l.Layer >= 1),
		Layer2Resilience:    new(l.Layer >= 2),
		MaxScopeDepth:       new(uint32(l.Depth)),
		MaxEntitiesPerScope: new(l.Entities),
		MaxWindowSize:       new(l.Window),
	}}
	if l.Extension {
		c.Offer.Extension = new(uint64(1))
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
	c := Capabilities{new(pb.Capabilities), new(ext.Offer)}
	if fault := unmarshal(b, c.Capabilities); fault != nil {
		return nil, fault
	}
	// Another implementation may use these field numbers for something else.
	if unmarshal(b, c.Offer) != nil {
		c.Offer.Reset()
	}
	return c, nil
}

// Negotiate returns what both endpoints can do. An absent limit is the default.
func Negotiate(local, peer Capabilities) (Limits, *Error) {
	l := Limits{Layer: 2, Depth: MaxDepth, Entities: MaxEntities, Window: MaxWindow, Extension: true}
	for _, c := range [...]Capabilities{local, peer} {
		switch {
		case c.Layer0Core != nil && !*c.Layer0Core:
			return Limits{}, Errorf(LayerUnsupported, "Layer 0 is required, and layer0_core is false")
		case !c.GetLayer1Recursive():
			l.Layer, l.Depth = 0, 0
		case !c.GetLayer2Resilience():
			l.Layer = min(l.Layer, 1)
		}
		l.Depth = int(lower(uint32(l.Depth), c.MaxScopeDepth))
		l.Entities = lower(l.Entities, c.MaxEntitiesPerScope)
		l.Window = lower(l.Window, c.MaxWindowSize)
		l.Extension = l.Extension && c.Offer.GetExtension() == 1
	}
	if l.Entities == 0 || l.Window == 0 {
		return Limits{}, Errorf(EntityInvalid, "max_entities_per_scope or max_window_size is 0, so nothing could be sent")
	}
	return l, nil
}

func lower(limit uint32, offered *uint32) uint32 {
	if offered == nil {
		return limit
	}
	return min(limit, *offered)
}
