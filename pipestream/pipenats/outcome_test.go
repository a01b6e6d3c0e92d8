package pipenats

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// atGateway returns what a gateway makes of a worker's error.
func atGateway(t *testing.T, workerErr error) error {
	text, err := json.Marshal(outcomeOf(workerErr))
	require.NoError(t, err)
	var o outcome
	require.NoError(t, json.Unmarshal(text, &o))
	return o.replay(nil, nil)
}

func TestTooManyDeliveriesNamesItsOptionAsData(t *testing.T) {
	err := atGateway(t, tooManyDeliveriesError(2, "It is kept as the failed part A"))
	require.ErrorIs(t, err, pipestream.CodeInternal)
	require.ErrorContains(t, err, ": 2 workers were lost with it (pipenats.Options.MaxDeliveries). It is kept as the failed part A")
	name, _ := option.Of(err)
	require.Equal(t, option.Name("pipenats.Options.MaxDeliveries"), name)

	_, ok := option.Of(atGateway(t, errors.New("bad input (pipenats.Options.MaxDeliveries)")))
	require.False(t, ok, "a Handler's own failure is not the queue's")
}

func TestTheGatewayLearnsThatNoRetryCanHelp(t *testing.T) {
	err := atGateway(t, pipestream.Permanent(&pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: "not a PDF"}))
	require.ErrorIs(t, err, pipestream.ErrPermanent)
	require.EqualError(t, err, "pipestream: PIPESTREAM_ENTITY_INVALID: not a PDF")
	require.NotErrorIs(t, atGateway(t, errors.New("out of memory")), pipestream.ErrPermanent)
	require.ErrorIs(t, atGateway(t, family.ErrRetried), family.ErrRetried)
}
