package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// These errors are shared by every connection, and so must never be changed.
var (
	errFlatTree     = wire.Errorf(wire.DepthExceeded, "a tree in scope 0 has one level only")
	errParentEnded  = wire.Errorf(wire.Canceled, "its parent has ended")
	errPeerFinished = wire.Errorf(wire.ControlReset, "the peer has ended the control stream, and can give no final status")
	errResultVoid   = wire.Errorf(wire.Canceled, "the input that it answers has ended")
)

func tooManyEntities(limit uint32) *wire.Error {
	return wire.Errorf(wire.EntityTooLarge,
		"the scope has reached the negotiated limit of %d entities (Options.MaxEntitiesPerScope)", limit)
}
