// Package broker has what all three protocols need of NATS JetStream: streams that
// are made when missing, calls that wait out an outage, writes that happen once,
// and messages of any size.
package broker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/option"
)

const defaultPrefix = "triwire"

// A Broker is JetStream under one prefix. It never changes, so it is safe for concurrent use.
type Broker struct {
	JS  jetstream.JetStream
	Log *slog.Logger

	prefix   string // starts the name of each stream, bucket and subject
	replicas int    // how many servers keep a stream that has to be created
}

// Open returns a Broker once JetStream has answered. An empty prefix, replicas
// of 0 and a nil log give the defaults.
func Open(ctx context.Context, js jetstream.JetStream, prefix string, replicas int, log *slog.Logger) (*Broker, error) {
	b := &Broker{
		JS:       client{js},
		Log:      log,
		prefix:   cmp.Or(prefix, defaultPrefix),
		replicas: replicas,
	}
	option.DefaultLogger(&b.Log)
	option.Default(&b.replicas, 1)
	if err := CheckName("the prefix", b.prefix); err != nil {
		return nil, err
	}

	err := b.SetUp(ctx, func(ctx context.Context) error {
		_, err := b.JS.AccountInfo(ctx)
		return err
	})
	if isJetStreamOff(err) {
		return nil, fmt.Errorf("the NATS server has JetStream off, at least for this account: start it with -js (%w)", err)
	}
	if IsRefusal(err) {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("JetStream does not answer: %w", err)
	}
	return b, nil
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// CheckName refuses a name that is not safe in a subject or in a stream's name,
// where a dot or a wildcard has a meaning. The error calls the name what.
func CheckName(what, name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%s %q is not 1 to 64 letters, digits, - and _", what, name)
	}
	return nil
}

// Name joins the prefix and the parts into the name of a stream or bucket.
func (b *Broker) Name(parts ...string) string {
	return b.prefix + "_" + strings.Join(parts, "_")
}

// Subject joins the prefix and the tokens into a subject.
func (b *Broker) Subject(tokens ...string) string {
	return b.prefix + "." + strings.Join(tokens, ".")
}
