package storage_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/storage"
)

func TestAHandlerBehindResolveHasAChecksumAndCanYield(t *testing.T) {
	v, _ := vaultIn(t, t.TempDir())
	conn := Connect(t, storage.Resolve(v, pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		content := Must(io.ReadAll(e.Body))
		assert.Equal(t, sha256.Sum256(content), e.Checksum)
		if e.Resumed == nil {
			return &pipestream.Yield{After: time.Nanosecond}
		}
		_, err := w.Write(content)
		return err
	})), nil)

	h, bag, _ := data.Marshal(pipestream.Header{}, data.Bag(Must(v.Put(t.Context(), "o", strings.NewReader("abc")))))
	var out strings.Builder
	Must(conn.Process(Context(t), &out, h, bytes.NewReader(bag)))
	require.Equal(t, "abc", out.String())
}
