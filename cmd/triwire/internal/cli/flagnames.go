package cli

import "strings"

// flagNames turns the library's options, in its errors, into the flags that set them.
var flagNames = strings.NewReplacer(
	"ReaderOptions.MaxPayloadBytes", "--max-payload",
	"WriterOptions.MaxPayloadBytes", "--max-payload",
	"ReaderOptions.MaxHeaderBytes", "--max-header",
	"Options.MaxPayloadBytes", "--max-payload",
	"Options.MaxDepth", "--max-depth",
	"Options.MaxTableBytes", "--max-size",
	"Options.MaxValues", "--max-values",
	"Options.MaxEntityBytes", "--max-entity",
	"Options.MaxSIDs", "--max-sids",
	"Options.RetryFor", "--retry-for",
	"Options.MaxFrameBytes", "--max-frame",
	"pipenats.Options.MaxDeliveries", "--max-deliveries",
	"Options.Codec", "--codec",
	"Options.Session", "--session",
	"Options.NoHandshake", "--no-handshake",
)
