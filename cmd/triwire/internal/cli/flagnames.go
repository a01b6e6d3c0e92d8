package cli

import (
	"slices"
	"strings"

	"github.com/triwire/triwire/internal/option"
)

// flagNames maps the libraries' options, as their errors spell them, to the flags that set them.
var flagNames = map[option.Name]string{
	"Options.Codec":                  "--codec",
	"Options.MaxDepth":               "--max-depth",
	"Options.MaxEntityBytes":         "--max-entity",
	"Options.MaxFrameBytes":          "--max-frame",
	"Options.MaxPayloadBytes":        "--max-payload",
	"Options.MaxSIDs":                "--max-sids",
	"Options.MaxTableBytes":          "--max-size",
	"Options.MaxValues":              "--max-values",
	"Options.NoHandshake":            "--no-handshake",
	"Options.RetryFor":               "--retry-for",
	"Options.Session":                "--session",
	"ReaderOptions.MaxHeaderBytes":   "--max-header",
	"ReaderOptions.MaxPayloadBytes":  "--max-payload",
	"WriterOptions.MaxPayloadBytes":  "--max-payload",
	"pipenats.Options.MaxDeliveries": "--max-deliveries",
}

// Describe returns the message of err, with a flag in place of each option that err
// carries as data. Text that only looks like an option, such as a file's name, stays.
func Describe(err error) string {
	return nameFlags(err.Error(), err)
}

// nameFlags returns text, the message of err, with a flag for each option of err. It
// follows the wrapped errors into the text, so that only the mention in the error that
// carries an option is replaced.
func nameFlags(text string, err error) string {
	if name, ok := err.(option.Name); ok {
		if flag, ok := flagNames[name]; ok {
			return flag
		}
		return text
	}

	// A message quotes its causes in order, and mostly at its end. So the search
	// goes backwards, and moves what it has dealt with from text to done.
	var done string
	for _, cause := range slices.Backward(unwrap(err)) {
		message := cause.Error()

		if _, hasOption := option.Of(cause); !hasOption {
			// A cause that is quoted at the end is not searched for the options of the others.
			if before, ok := strings.CutSuffix(text, message); ok && before != "" {
				text = before
				done = message + done
			}
			continue
		}

		start := strings.LastIndex(text, message)
		if start >= 0 {
			done = nameFlags(message, cause) + text[start+len(message):] + done
			text = text[:start]
		} else if _, isName := cause.(option.Name); !isName {
			// The message has the cause in other words, which may still name its option.
			text = nameFlags(text, cause)
		}
	}
	return text + done
}

// unwrap returns the errors that err wraps directly.
func unwrap(err error) []error {
	switch err := err.(type) {
	case interface{ Unwrap() []error }:
		return err.Unwrap()
	case interface{ Unwrap() error }:
		if cause := err.Unwrap(); cause != nil {
			return []error{cause}
		}
	}
	return nil
}
