package lazily_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestDialShowsNoSecretOfItsURL(t *testing.T) {
	for _, url := range []string{"ws://127.0.0.1/?token=secret", "tcp://127.0.0.1:1?token=secret", "tls://me:secret@127.0.0.1:1"} {
		_, err := lazily.Dial(t.Context(), url, nil)
		require.ErrorContains(t, err, "127.0.0.1")
		require.NotContains(t, err.Error(), "secret")
	}
}
