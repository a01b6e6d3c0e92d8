package pipenats

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
)

func FuzzMessage(f *testing.F) {
	for _, head := range []any{
		jobOf(&pipestream.Entity{Header: pipestream.Header{DocID: "a", Policy: &pipestream.Policy{}}, Parent: &pipestream.Entity{}, Claim: 1}),
		outcome{Result: &pipestream.Header{}}, outcomeOf(io.EOF), outcomeOf(&pipestream.Yield{}), outcomeOf(&pipestream.Deferral{}),
	} {
		text, err := json.Marshal(head)
		require.NoError(f, err)
		f.Add(append(append(binary.BigEndian.AppendUint32(nil, uint32(len(text))), text...), "body"...))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		if j, err := readHead[job](bytes.NewReader(message)); err == nil {
			if e, err := j.entity(nil); err == nil {
				require.Len(t, jobOf(e).Lineage, len(j.Lineage))
			}
		}
		r, result := bytes.NewReader(message), new(bytes.Buffer)
		if o, err := readHead[outcome](r); err == nil && o.replay(pipestream.NewResultWriter(result), r) == nil {
			require.True(t, bytes.HasSuffix(message, result.Bytes()))
		}
	})
}
