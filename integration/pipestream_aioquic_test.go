package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

func python() string { return filepath.Join(os.Getenv("TOOLS"), "python", "bin", "python") }

func writeCerts(t *testing.T) (dir string) {
	dir = t.TempDir()
	require.NoError(t, must(certs.Generate([]string{"localhost", "127.0.0.1"}, time.Hour)).Write(dir, false))
	return dir
}

func TestAnAioquicClient(t *testing.T) {
	dir, socket := writeCerts(t), must(net.ListenPacket("udp", "127.0.0.1:0"))
	var described atomic.Int32
	server := &pipestream.Server{TLSConfig: must(certs.Load(dir, certs.Server)), Handler: handler(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		assert.Equal(t, pipestream.Limits{MaxEntitiesPerScope: 1<<32 - 4, Window: 512}, e.Conn.Limits())
		if e.ContentType == "text/x-noise" && e.Layer == pipestream.ParsedData && e.Metadata["größe"] == fmt.Sprint(e.Size) {
			described.Add(1)
		}
		return echo(ctx, w, e)
	})}
	defer server.Close()
	go server.Serve(t.Context(), socket) //nolint:errcheck // if it fails, so does the client

	client := exec.CommandContext(within(t, 2*time.Minute), python(), "testdata/layer0.py", "client", dir, fmt.Sprint(socket.LocalAddr().(*net.UDPAddr).Port))
	client.Stderr = t.Output()
	// The statuses are PROCESSING, COMPLETE and FAILED, and the code is INTEGRITY_ERROR.
	require.JSONEq(t, `{"window":16384, "statuses":[[2,3]], "echoed":true, "corrupt":[4,4], "parents":[3,4], "checkpoints":["leaves","all"]}`, string(must(client.Output())))
	require.EqualValues(t, 304, described.Load())
}

func TestAnAioquicServer(t *testing.T) {
	dir, ctx := writeCerts(t), within(t, 2*time.Minute)
	addr, _ := server(t, exec.Command(python(), "testdata/layer0.py", "server", dir))
	header := pipestream.Header{ContentType: "text/x-noise", Layer: pipestream.ParsedData, Metadata: map[string]string{"größe": "<some>"}}
	returned := make(chan string, 1000)
	conn := must(pipestream.Dial(ctx, "pipestream://"+addr+"/job", must(certs.Load(dir, certs.Client)), &pipestream.Options{
		Handler: handler(func(_ context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
			assert.Equal(t, header, e.Header)
			payload, err := io.ReadAll(e.Body)
			returned <- string(payload)
			return err
		}),
	}))
	defer conn.Close()
	require.Zero(t, conn.Limits().Layer)

	unreturned := map[string]bool{}
	payload := func(size int) io.Reader {
		text := noise(size)
		unreturned[text] = true
		return strings.NewReader(text)
	}
	for _, size := range []int{1, 1200, 70_000, 3_000_000} {
		must(conn.Process(ctx, nil, header, payload(size)))
	}
	tree := must(conn.Dehydrate(ctx, pipestream.Header{DocID: "book"}, &pipestream.TreeOptions{DiscardResults: true}))
	for range 200 {
		require.NoError(t, tree.Send(ctx, header, payload(100)))
	}
	require.NoError(t, tree.Checkpoint(ctx))
	tree.Seal()
	require.EqualValues(t, 200, must(tree.Wait(ctx)).Complete)

	_, err := conn.Process(ctx, nil, header, strings.NewReader("fail"))
	require.ErrorContains(t, err, "FAILED")
	for len(unreturned) > 0 {
		select {
		case text := <-returned:
			require.True(t, unreturned[text])
			delete(unreturned, text)
		case <-ctx.Done():
			t.Fatal(len(unreturned), "payloads did not come back")
		}
	}
	require.NoError(t, conn.Shutdown(ctx))
}
