package lazilynats

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNegativeOptionsGiveTheDefaults(t *testing.T) {
	negative := &Options{BacklogBytes: -1, SnapshotBytes: -1, Timeout: -1}
	require.Equal(t, new(Options).withDefaults(), negative.withDefaults())
}
