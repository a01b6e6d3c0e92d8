package option_test

import (
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/option"
)

func TestDefaultLength(t *testing.T) {
	for given, want := range map[int]int{-1: 9, 0: 9, 1: 1, math.MaxInt: framing.MaxLen} {
		option.DefaultLength(&given, 9)
		require.Equal(t, want, given)
	}
}

func TestANameIsDataAndNotText(t *testing.T) {
	err := fmt.Errorf("a.txt: %w", fmt.Errorf("too deep (%w)", option.Name("Options.MaxDepth")))
	require.EqualError(t, err, "a.txt: too deep (Options.MaxDepth)")
	name, _ := option.Of(err)
	require.Equal(t, option.Name("Options.MaxDepth"), name)

	_, ok := option.Of(errors.New(err.Error()))
	require.False(t, ok)
}
