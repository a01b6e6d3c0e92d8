package pipestream

import (
	"context"
	"crypto/sha256"
	"io"
	"os"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
)

// Records are used again. That must not show in anything that a handler has kept.
func TestWhatAHandlerKeepsStaysItsOwn(t *testing.T) {
	const parts = 500
	type call struct {
		ctx context.Context
		w   *ResultWriter
		e   *Entity
	}
	calls := make(chan call, parts)
	conn := connect(t, &Server{Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		calls <- call{ctx, w, e}
		_, err := io.Copy(w, e.Body)
		return err
	})}, &Options{MaxInFlight: 4})
	var want string
	for doc := range 5 {
		tree, err := conn.Dehydrate(bounded(t), Header{DocID: strconv.Itoa(doc)}, nil)
		require.NoError(t, err)
		for i := range parts / 5 {
			name := strconv.Itoa(doc) + "/" + strconv.Itoa(i)
			require.NoError(t, tree.Send(bounded(t), Header{ContentType: name}, text(name)))
			want += name
		}
		tree.Seal()
		require.Equal(t, want, gathered(t, tree))
		want = ""
	}
	require.Len(t, calls, parts)
	for range parts {
		c := <-calls
		<-c.ctx.Done()
		require.Equal(t, sha256.Sum256([]byte(c.e.ContentType)), c.e.Checksum)
		require.Equal(t, c.e.ContentType[:1], c.e.Parent.DocID)
		_, err := c.e.Body.Read(make([]byte, 1))
		require.ErrorIs(t, err, os.ErrClosed)
		_, err = c.w.Write(nil)
		require.ErrorIs(t, err, os.ErrClosed)
	}
}
