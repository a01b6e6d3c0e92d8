package lazilynats

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

func TestARefusalDoesNotShowAPanicToRelays(t *testing.T) {
	crash := guard.Call("Decode", func() error { panic("secret") })
	sent := encodeRefusal(lazily.Refusal{Node: 1, Err: fmt.Errorf("node 1: %w", crash)})
	require.Equal(t, refusal{Node: 1, Reason: "the owner panicked"}, sent)
}
