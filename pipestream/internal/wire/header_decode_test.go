package wire

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// decodesAsTheRuntimeDoes returns the message, or nil if both refuse it.
func decodesAsTheRuntimeDoes(t *testing.T, b []byte) *pb.EntityHeader {
	fast, plain := Header{}, Header{EntityHeader: new(pb.EntityHeader)}
	fault := unmarshal(b, plain.EntityHeader)
	if require.Equal(t, fault == nil, fast.decode(new(HeaderSpace), b) == nil, "%x", b); fault != nil {
		return nil
	}
	require.True(t, proto.Equal(plain.EntityHeader, fast.Whole()), "%x", b)
	wantLinks, wantFault := plain.Links()
	links, fault := fast.Links()
	require.Equal(t, wantLinks, links)
	require.Equal(t, wantFault, fault)
	return plain.EntityHeader
}

func TestHeadersByHandAreThoseOfTheRuntime(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	number := func() uint32 { return random.Uint32N(MaxID) >> random.IntN(48) }
	optional := func(n uint32) *uint32 { return map[bool]*uint32{true: &n}[n != 0] }
	var last []byte
	for range 1000 {
		h := Basics{
			Ref: Ref{uint16(number()), number()}, Layer: number() % 4, ContentType: []string{"", "tëxt"}[random.IntN(2)],
			Size: random.Int64() >> random.IntN(64), Checksum: [32]byte{byte(number())},
		}
		want := Header{EntityHeader: &pb.EntityHeader{
			EntityId: optional(h.ID), ScopeId: optional(uint32(h.Scope)), Layer: optional(h.Layer), PayloadLength: new(uint64(h.Size)), Checksum: h.Checksum[:],
		}}
		if h.ContentType != "" {
			want.ContentType = &h.ContentType
		}
		if parent := (Ref{uint16(number()), number()}); parent.ID != 0 {
			h.Links.Parent, want.ParentId = parent, &parent.ID
			want.SetMetadata("ps-parent-scope", fmt.Sprint(parent.Scope))
		}
		if h.Links.ReplyTo = (Ref{uint16(number()), number()}); h.Links.ReplyTo.ID != 0 {
			want.SetMetadata("ps-reply-to", fmt.Sprint(h.Links.ReplyTo.Scope, "/", h.Links.ReplyTo.ID))
		}
		if h.Links.IsParent, h.Links.ChildScope = random.IntN(3) == 0, uint16(number()); h.Links.IsParent {
			want.SetMetadata("ps-scope", fmt.Sprint(h.Links.ChildScope))
		}
		var more *pb.EntityHeader
		if random.IntN(3) == 0 {
			more = &pb.EntityHeader{Metadata: map[string]string{"k": "v"}, CompletionPolicy: &pb.CompletionPolicy{MaxRetries: new(number())}}
			proto.Merge(want.EntityHeader, more)
		}
		b := h.Append(nil, more)[4:]
		require.True(t, proto.Equal(want.EntityHeader, decodesAsTheRuntimeDoes(t, b)), "%+v", h)

		decodesAsTheRuntimeDoes(t, append(last, b...)) // in which fields come twice
		decodesAsTheRuntimeDoes(t, b[:random.IntN(len(b))])
		last = append([]byte(nil), b...)
		b[random.IntN(len(b))] = byte(random.Uint32())
		decodesAsTheRuntimeDoes(t, b)
	}
}

func FuzzHeaderByHand(f *testing.F) {
	f.Add((&Basics{Ref: Ref{1, 2}, Links: Links{Parent: Ref{0, 1}, ReplyTo: Ref{3, 4}}, ContentType: "a"}).Append(nil, nil)[4:])
	f.Fuzz(func(t *testing.T, b []byte) { decodesAsTheRuntimeDoes(t, b) })
}
