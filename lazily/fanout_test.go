package lazily_test

import (
	"math/rand/v2"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// Small buffers and large values make writes that end part way. Some peers read nothing until the end.
func TestManySocketsGetEachDeltaWhole(t *testing.T) {
	const peers, stuck, deltas = 24, 6, 60
	random, texts := rand.New(rand.NewPCG(5, 6)), make([]string, deltas)
	for i := range texts {
		texts[i] = strings.Repeat(string(rune('A'+i)), 1+random.IntN(1<<random.IntN(13)))
	}
	g := graph.New(nil)
	cell, s := graph.NewCell(g, "", nil), newServer(t, g, lazily.Options{NoHandshake: true})
	ln := must(net.Listen("unix", filepath.Join(t.TempDir(), "s")))
	defer ln.Close()

	var readers sync.WaitGroup
	published, progress := make(chan struct{}), make(chan struct{}, peers*deltas)
	for peer := range peers {
		near, far := must(net.Dial("unix", ln.Addr().String())), must(ln.Accept())
		defer near.Close()
		require.NoError(t, far.(*net.UnixConn).SetWriteBuffer(4<<10))
		go s.ServeConn(t.Context(), far) //nolint:errcheck // the reader tells
		in := lazily.NewReader(near, nil)
		epoch := must(in.Recv(bounded(t))).Snapshot.Epoch
		readers.Go(func() {
			if peer < stuck {
				<-published
			}
			for i, text := range texts {
				want := &lazily.Delta{BaseEpoch: epoch + uint64(i), Epoch: epoch + uint64(i) + 1, Ops: []lazily.Op{lazily.CellSet(cell.ID(), lazily.Payload([]byte(text)))}}
				assert.Equal(t, want, must(in.Recv(bounded(t))).Delta)
				progress <- struct{}{}
			}
		})
	}
	for i, text := range texts {
		if cell.Set(g, text); i%10 < 8 { // or else the next comes while this one is being sent
			eventually(t, func() bool { return len(progress) == (i+1)*(peers-stuck) })
		}
	}
	close(published)
	readers.Wait()
	require.Equal(t, lazily.ServerStats{Peers: peers, Snapshots: peers, Deltas: peers * deltas, Encodings: s.Stats().Encodings}, s.Stats())
}
