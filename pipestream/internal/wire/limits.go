package wire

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
	// Depth bounds the nesting of scopes. Scope 0 has the depth 0.
	Depth int
	// Entities bounds one parent's children, and the open entities of scope 0.
	Entities uint32
	// Window bounds the span of a scope's unresolved IDs.
	Window uint32
	// Extension is whether our private frames are understood.
	Extension bool
	// Revised is whether revision 1 of the extension is understood: places, a pool's
	// retries, permanent errors and backoff.
	Revised bool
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
	return limitError(DepthExceeded, "Options.MaxDepth", "depth %d is above the negotiated limit of %d", depth, l.Depth)
}

// CheckScope refuses a scope ID that the connection cannot have. The ID may come
// from a Protobuf field, and so have 32 bits.
func (l Limits) CheckScope(scope uint32) *Error {
	if scope > MaxScope {
		return Errorf(ScopeInvalid, "scope %d is above %d", scope, MaxScope)
	}
	if scope != 0 {
		return l.Need(1, "a scope other than 0")
	}
	return nil
}
