package wire

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/pipestream/internal/place"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func readHeaderBytes(b []byte) (Header, error) {
	return ReadHeader(framing.NewReader(bytes.NewReader(b), 64), DefaultMaxHeader, everything)
}

func TestRevisedHeader(t *testing.T) {
	for depth := range 100 {
		basics := Basics{Ref: Ref{ID: 1}, Place: place.Place{Index: make([]int64, depth+1), Piece: true}}
		more := &pb.EntityHeader{Metadata: map[string]string{KeyRetries: "2"}, CompletionPolicy: new(pb.CompletionPolicy)}
		SetMaxRetryDelay(more.CompletionPolicy, 300)
		b := basics.Append(nil, more)
		h, err := readHeaderBytes(b)
		require.NoError(t, err)

		for _, h := range []Header{h, {EntityHeader: h.Whole()}} {
			at, said := h.Place()
			require.True(t, said)
			require.Equal(t, basics.Place, at)
			retries, _ := h.Retries()
			require.Equal(t, 2, retries)
			require.EqualValues(t, 300, MaxRetryDelay(h.CompletionPolicy))
		}
		decodesAsTheRuntimeDoes(t, b[framing.PrefixLen:])
	}

	for key, value := range map[string]string{KeyPlace: "1..2", KeyRetries: "-1"} {
		basics := Basics{Ref: Ref{ID: 1}}
		_, err := readHeaderBytes(basics.Append(nil, &pb.EntityHeader{Metadata: map[string]string{key: value}}))
		require.ErrorContains(t, err, "ENTITY_INVALID: entity header: "+key)
	}
}

func TestRevisionIsUsedOnlyIfBothOfferIt(t *testing.T) {
	released := Limits{Entities: 1, Window: 1, Extension: true}
	current := released
	current.Revised = true
	cause := &Error{Code: HandlerFailed, Permanent: true, Retried: true}

	for _, peer := range []Limits{released, current} {
		agreed, fault := Negotiate(current.Capabilities(""), parse(t, peer.Capabilities("").Append(nil)).(Capabilities))
		require.Nil(t, fault)
		require.Equal(t, peer, agreed)

		heard := parse(t, agreed.Detail(Ref{ID: 1}, cause).Append(nil)).(Detail).Fault()
		require.Equal(t, &Error{Code: HandlerFailed, Remote: true, Permanent: peer.Revised, Retried: peer.Revised}, heard)
	}
}

func FuzzRevisedHeader(f *testing.F) {
	more := &pb.EntityHeader{Metadata: map[string]string{KeyRetries: "2"}, CompletionPolicy: new(pb.CompletionPolicy)}
	SetMaxRetryDelay(more.CompletionPolicy, 300)
	f.Add((&Basics{Ref: Ref{ID: 1}, Place: place.Place{Index: []int64{1, 2}}}).Append(nil, more))
	f.Fuzz(func(t *testing.T, b []byte) {
		h, err := readHeaderBytes(b)
		if err != nil {
			return
		}
		read, _ := h.Place()
		stored, _ := Header{EntityHeader: h.Whole()}.Place()
		require.Equal(t, read, stored)
	})
}
