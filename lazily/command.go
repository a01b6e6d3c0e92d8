package lazily

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// A Command asks the application behind a [Server] to do something.
type Command struct {
	// Namespace groups names, and may be empty. The namespace "triwire" is this package's.
	Namespace, Name string
	// Payload means what the application wants it to.
	Payload []byte
}

const (
	// featureCommands is the family's name for the frames CommandSubmit and CausalReceipts.
	featureCommands = "command-plane-v1"
	// featureOwnCommands adds the commands of ownNamespace, repeats and tickets.
	featureOwnCommands = "triwire-commands-v1"

	// repeatPrefix starts the target of a submit that may have arrived before. Such a one runs
	// only if the rest of its target is a ticket which proves that it has not.
	repeatPrefix = "again:"

	// featureReceipts is what the family's commands require for their answers.
	featureReceipts = "causal-receipts"

	ownNamespace = "triwire"
	editCommand  = "edit" // This sets cells.
	syncCommand  = "sync" // This does nothing, so its receipt only marks a point in the stream.

	// greetingID is the cause of the receipt that brings a connection its first ticket.
	greetingID = "triwire-hello"

	// maxCommandIDBytes bounds an ID, which each receipt repeats.
	maxCommandIDBytes = 256
)

// commandFeatures are what both a Server and a Replica advertise.
var commandFeatures = []string{featureCommands, featureOwnCommands}

func (h handshake) hasCommands() bool { return slices.Contains(h.features, featureCommands) }

func (h handshake) hasOwnCommands() bool {
	return h.hasCommands() && slices.Contains(h.features, featureOwnCommands)
}

// A submit is the frame CommandSubmit.
type submit struct {
	id, causationID string
	source, target  string
	namespace, name string
	generation      uint64
	idempotencyKey  string
	deadlineMillis  uint64 // This is 0 for none.

	dedupe                     dedupePolicy
	supersede, cancelOnPreempt bool

	payloadType, payloadHash string
	payload                  Value
	requiredFeatures         []string
}

// A dedupePolicy says what makes two submits the same command.
type dedupePolicy int

const (
	dedupeNone dedupePolicy = iota
	dedupeByKey
	dedupeByID
)

var dedupeNames = []string{"none", "same_idempotency_key", "same_command_id"}

func (s *submit) isOwn(name string) bool { return s.namespace == ownNamespace && s.name == name }

func (s *submit) isRepeat() bool { return strings.HasPrefix(s.target, repeatPrefix) }

// check returns why a Server cannot run a submit, whoever sent it.
func (s *submit) check() error {
	for _, feature := range s.requiredFeatures {
		known := feature == featureReceipts || slices.Contains(commandFeatures, feature)
		if !known {
			return fmt.Errorf("the feature %.64q: %w", feature, errors.ErrUnsupported)
		}
	}
	if !s.payload.isInline() {
		return errNotInline
	}

	// A page that is not served over HTTPS has no SHA-256, and may leave the hash empty.
	if s.payloadHash != "" && s.payloadHash != hashPayload(s.payload.Payload) {
		return invalid(errors.New("payload_hash is not that of the payload"))
	}
	return nil
}

// check returns why an application's Command cannot be sent.
func (c Command) check() error {
	switch {
	case c.Name == "":
		return invalid(errors.New("the command has no name"))
	case c.Namespace == ownNamespace:
		return invalid(fmt.Errorf("the namespace %q is reserved", ownNamespace))
	case !utf8.ValidString(c.Namespace) || !utf8.ValidString(c.Name):
		return invalid(errors.New("the command's name or namespace is not UTF-8"))
	}
	return nil
}

func hashPayload(payload []byte) string {
	sum := sha256.Sum256(payload)
	return "sha256:" + hex.EncodeToString(sum[:])
}

// A receipt is one entry of the frame CausalReceipts. An empty reason or hash is null on the wire.
type receipt struct {
	id, causationID string
	observer        string // From a Server of ours, this is a ticket.
	generation      uint64
	outcome         outcome
	reason          string
	payloadHash     string
}

// An outcome says how far a command has got.
type outcome int

const (
	outcomeObserved outcome = iota
	outcomeAccepted
	outcomeApplied
	outcomeRejected
)

var outcomeNames = []string{"observed", "accepted", "applied", "rejected"}

func (o outcome) isFinal() bool { return o >= outcomeApplied }

// A commandFrame is a frame of the command plane. One that has neither field is of a kind that is skipped.
type commandFrame struct {
	submit   *submit
	receipts []receipt
}
