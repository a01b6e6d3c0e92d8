package lazily

import (
	"bytes"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
)

// A heartbeat may be the next to write, before the peer's sender has woken.
func TestNextWriteFinishesAFrameThatWasBegun(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	near, err := net.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	defer near.Close()
	far, err := ln.Accept()
	require.NoError(t, err)
	require.NoError(t, far.(*net.TCPConn).SetWriteBuffer(64<<10))

	l := newLink(t.Context(), far, new(Options).withDefaults())
	defer l.close()
	first := bytes.Repeat([]byte("0123456789"), 200<<10)
	require.Equal(t, writeBegun, l.tryWrite(first))
	require.Equal(t, writeRefused, l.tryWrite([]byte("too soon")))

	written := l.spawn(func() error {
		defer l.fail(ErrClosed)
		if err := l.write(l.ctx, []byte("second")); err != nil {
			return err
		}
		return l.flush()
	})
	got, err := io.ReadAll(near)
	require.NoError(t, err)
	require.NoError(t, <-written)
	require.True(t, bytes.Equal(append(first, "second"...), got))
}
