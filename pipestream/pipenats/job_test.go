package pipenats

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
)

func entityOf(t *testing.T, head string) (*pipestream.Entity, error) {
	var j job
	require.NoError(t, json.Unmarshal([]byte(head), &j))
	return j.entity(nil)
}

func TestAWorkerKnowsThePlaceOfAPartAndThatItIsApart(t *testing.T) {
	head, err := json.Marshal(jobOf(&pipestream.Entity{
		Place:  pipestream.Place{Index: []int64{2, 7}, Piece: true},
		Parent: &pipestream.Entity{Place: pipestream.Place{Index: []int64{2}}},
	}))
	require.NoError(t, err)
	e, err := entityOf(t, string(head))
	require.NoError(t, err)
	require.Equal(t, pipestream.Place{Index: []int64{2, 7}, Piece: true, Apart: true}, e.Place)
	require.Equal(t, pipestream.Place{Index: []int64{2}}, e.Parent.Place)

	require.Empty(t, jobOf(&pipestream.Entity{}).Lineage[0].Place, "a whole document is not apart")
}

func TestAJobMayLackAPlaceButNotHaveABadOne(t *testing.T) {
	e, err := entityOf(t, `{"Lineage":[{"ID":{"Scope":1,"Entity":2},"Header":{"DocID":"a"},"Size":1}]}`)
	require.NoError(t, err)
	require.Zero(t, e.Place)

	_, err = entityOf(t, `{"Lineage":[{"Place":"1.x"}]}`)
	require.ErrorContains(t, err, "bad place")
}
