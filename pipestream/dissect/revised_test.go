package dissect

import (
	"bytes"
	"crypto/sha256"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func TestFieldsOfRevision1AreShown(t *testing.T) {
	limits := pipestream.Limits{Layer: 2, MaxDepth: 7}
	var out strings.Builder
	control := wire.Limits{Extension: true, Revised: true}.Capabilities("").Append(nil)
	control = wire.Detail{Permanent: true, Retried: true}.Append(control)
	require.NoError(t, Control(&out, bytes.NewReader(control), limits))

	basics := wire.Basics{Ref: wire.Ref{ID: 1}, Checksum: sha256.Sum256(nil), Place: place.Place{Index: []int64{2, 0}, Piece: true}}
	more := &pb.EntityHeader{CompletionPolicy: new(pb.CompletionPolicy)}
	wire.SetMaxRetryDelay(more.CompletionPolicy, 300)
	require.NoError(t, Entity(&out, bytes.NewReader(basics.Append(nil, more)), limits))

	for _, want := range []string{`"revision":1`, `"permanent":true`, `"retried":true`, `"ps-place":"2.0;p"`, `"max_retry_delay_ms":300`} {
		require.Contains(t, out.String(), want)
	}
}
