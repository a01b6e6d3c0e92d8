package natsclient

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestCredentialsThatWouldBeTakenForAHost(t *testing.T) {
	for urls, want := range map[string]bool{
		"nats://a:4222,nats://b:4222":                     false,
		"nats://ann:open%2Fsesame@a,nats://ann:sesame@b":  false,
		"nats://a,nats://ann:sesame@b":                    false,
		"nats://open,sesame@a":                            true,
		"nats://open/sesame@a":                            true,
		"ann:12#sesame@a":                                 true,
		"nats://ann:sesame@a,nats://ann:12?sesame@b:4222": true,
	} {
		require.Equal(t, want, mayMisreadCredentials(urls), urls)
	}
}
