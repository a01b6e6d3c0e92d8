package integration

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/gs1nats"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilynats"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// A storedStream is one as it was on a broker, less what the server itself had added.
type storedStream struct {
	Config   jetstream.StreamConfig
	Messages []storedMessage
}

type storedMessage struct {
	Subject string
	Header  nats.Header
	Data    []byte
}

// The file is what version 1 of the format stored, with 2 KiB to a message. It has to open in every release.
func TestStreamsAndBucketsOfVersion1Open(t *testing.T) {
	f, ctx := newFarm(t, "", pipenats.Options{}), within(t, time.Minute)
	js, long := f.broker.connect(), strings.Repeat("long ", 600)
	var streams []storedStream
	require.NoError(t, json.Unmarshal(must(os.ReadFile("testdata/jetstream-v1.json")), &streams))
	for _, s := range streams {
		must(js.CreateStream(ctx, s.Config))
		for _, m := range s.Messages {
			must(js.PublishMsg(ctx, &nats.Msg{Subject: m.Subject, Header: m.Header, Data: m.Data}))
		}
	}

	feed := must(gs1nats.OpenFeed(ctx, js, "job", nil))
	defer feed.Close()
	state, _ := feed.Stream(1).State()
	require.Equal(t, `{n=2 text="`+long+`"}`, state.String())
	require.EqualValues(t, 3, feed.Stats().Frames)

	relay := must(lazilynats.OpenRelay(ctx, js, "shop", nil))
	defer relay.Close()
	require.Equal(t, &lazily.Snapshot{
		Epoch: 3, Edges: []lazily.Edge{{Dependent: 2, Dependency: 1}}, Roots: []lazily.NodeID{1},
		Nodes: []lazily.Node{{ID: 1, TypeTag: "string", Key: "a/b", Value: lazily.Payload([]byte(long))}, {ID: 2, TypeTag: "opaque", Value: lazily.Value{Opaque: true}}},
	}, relay.Snapshot())

	f.worker(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if e.Resumed != nil {
			must(fmt.Fprintf(w, "from %s ", e.Resumed.State))
		}
		_, err := fmt.Fprint(w, e.DocID, e.Owner, e.Metadata, e.Parent.Metadata, e.Parent.Policy.Ratio, string(must(io.ReadAll(e.Body))) == long)
		return err
	})
	const described = "doc&{ann  []} map[part:1] map[tree:0] 0.5 true"
	q, _ := f.open()
	var result strings.Builder
	for part, err := range q.Failed(ctx) {
		must(q.Resend(ctx, &result, must(part, err).ID))
	}
	require.Equal(t, described, result.String())

	result.Reset()
	f.serverTLS.ClientAuth = tls.NoClientCert // as it was, so that the claim has no owner
	must(f.gateway(nil).Redeem(ctx, &result, 0x767038dd28e6a84e))
	require.Equal(t, "from here "+described, result.String())
}
