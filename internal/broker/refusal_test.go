package broker

import (
	"fmt"
	"testing"
	"unicode/utf8"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
)

func TestARefusedSubjectLosesItsDomainOrPrefix(t *testing.T) {
	hub := apiPrefix(jetstream.JetStreamOptions{Domain: "hub"})
	require.Equal(t, "$JS.API.STREAM.INFO.a", localSubject("$JS.hub.API.STREAM.INFO.a", hub))
	require.Equal(t, "$JS.API.STREAM.INFO.a", localSubject("$JS.API.STREAM.INFO.a", hub))
	require.Equal(t, "$KV.a.b", localSubject("$JS.hub.API.$KV.a.b", hub))
	require.Equal(t, "$JS.API.INFO", localSubject("theirs.INFO", apiPrefix(jetstream.JetStreamOptions{APIPrefix: "theirs"})))
	require.False(t, isUnder("$JS.API.STREAM.INFO.ab", "$JS.API.STREAM.INFO.a"))
}

func FuzzParseViolation(f *testing.F) {
	f.Add("$O.parts.C.x")
	f.Add(`a"b\`)
	f.Fuzz(func(t *testing.T, subject string) {
		parseViolation(fmt.Errorf("%w: %s", nats.ErrPermissionViolation, subject))
		if !utf8.ValidString(subject) {
			return
		}
		err := fmt.Errorf("%w: Permissions Violation for Subscription to %q (sid %q)", nats.ErrPermissionViolation, subject, "1")
		got, ok := parseViolation(err)
		require.True(t, ok)
		require.Equal(t, violation{subject: subject, isSubscription: true}, got)
	})
}
