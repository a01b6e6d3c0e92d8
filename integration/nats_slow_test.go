package integration

import (
	"context"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

func TestAWorkerOnASlowLinkGetsALargePart(t *testing.T) {
	t.Parallel()
	f := newFarm(t, smallMessages, pipenats.Options{})
	gateway, _ := f.open()

	// One chunk of the payload takes six seconds, which is more than a first attempt may.
	link := slowlink.New(slowlink.Config{Rate: 11_000})
	relay := must(link.Relay("tcp", "127.0.0.1:"+f.broker.ports[0]))
	t.Cleanup(func() { relay.Close() })
	js := connectNATS(fmt.Sprint("nats://", relay.Addr()))
	t.Cleanup(js.Conn().Close)
	discard := func(_ context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
		_, err := io.Copy(io.Discard, e.Body)
		return err
	}
	go openQueue(t, js, nil).Work(t.Context(), handler(discard)) //nolint:errcheck // the part tells

	require.NoError(t, serveOne(within(t, time.Minute), gateway, noise(66_000)))
}
