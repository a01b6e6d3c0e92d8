package lazily

import "github.com/triwire/triwire/internal/option"

// defaultMaxFrame is the default of Options.MaxFrameBytes and StreamOptions.MaxFrameBytes.
const defaultMaxFrame = 16 << 20

// A frameLimit is the size of the largest frame, without its prefix, and where that size comes from.
type frameLimit struct {
	bytes  int
	source string      // An error describes the limit with this text.
	option option.Name // This option raises the limit. It is empty if none does.
}

// optionLimit returns the limit that an option of this end sets.
func optionLimit(bytes int, name option.Name) frameLimit {
	return frameLimit{bytes: bytes, source: string(name), option: name}
}

// agreedLimit returns the limit that a handshake has settled on.
func agreedLimit(bytes int) frameLimit {
	return frameLimit{bytes: bytes, source: "Options.MaxFrameBytes, at both ends", option: "Options.MaxFrameBytes"}
}

// handshakeLimit returns the limit of a peer's first frame.
func handshakeLimit() frameLimit {
	return frameLimit{bytes: maxHandshakeBytes, source: "a handshake's"}
}

// transportLimit returns the limit of a transport that cannot split a frame.
func transportLimit(bytes int) frameLimit {
	return frameLimit{bytes: bytes, source: "the transport's, for one message"}
}

// exceeded returns [ErrFrameTooLarge], carrying the option that raises the limit if there is one.
func (l frameLimit) exceeded() error {
	if l.option == "" {
		return ErrFrameTooLarge
	}
	return &optionError{err: ErrFrameTooLarge, name: l.option}
}
