package pipestream

import (
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

func FuzzClaimID(f *testing.F) {
	f.Add([]byte("00000000000000ff"))
	f.Add([]byte("0"))
	f.Fuzz(func(t *testing.T, text []byte) {
		var id, again ClaimID
		if id.UnmarshalText(text) == nil {
			require.NoError(t, again.UnmarshalText([]byte(id.String())))
			require.Equal(t, id, again)
		}
	})
}

// A stored claim has headers, with their policies and owners.
func FuzzStoredWork(f *testing.F) {
	policy := &Policy{Mode: Quorum, Ratio: 0.5, OnFailure: Retry, Retries: 2}
	seed, err := proto.Marshal(&ext.DeferredWork{Version: new(uint32(workVersion)), Headers: []*pb.EntityHeader{
		{Checksum: make([]byte, 32), CompletionPolicy: policy.encode(), Metadata: map[string]string{wire.KeyOwnership: "CgFh", "k": "v"}}, {},
	}})
	require.NoError(f, err)
	f.Add(seed)
	opts := (*Options)(nil).withDefaults()
	f.Fuzz(func(t *testing.T, b []byte) {
		if work, fault := parseWork(b); fault == nil {
			j := &job{conn: &Conn{}, engine: &engine{log: opts.Logger}, entity: &Entity{}}
			j.restore(1, work)
			require.EqualValues(t, 1, j.entity.Claim)
			require.LessOrEqual(t, decodePolicy(work.Headers[0].CompletionPolicy).resolved(100).Retries, 100)
		}
	})
}
