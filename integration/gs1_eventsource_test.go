package integration

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

func TestTheNpmEventSourceReadsEachFrameAndResumes(t *testing.T) {
	t.Parallel()
	feed := gs1.NewFeed(nil)
	web := httptest.NewServer(gs1http.SSE(feed, nil))
	defer web.Close()
	defer feed.Close()
	node := exec.CommandContext(within(t, 2*time.Minute), tool(t, "node"), "testdata/eventsource.cjs", web.URL)
	node.Env, node.Stderr = append(os.Environ(), "NODE_PATH="+filepath.Join(os.Getenv("TOOLS"), "node", "node_modules")), t.Output()
	stdout := bufio.NewReader(must(node.StdoutPipe()))
	defer daemon(t, node)()

	var seq uint64
	publish := func(payloads ...string) {
		for _, payload := range payloads {
			require.NoError(t, feed.Stream(7).Send(t.Context(), gs1.Frame{Kind: gs1.KindRow, Payload: []byte(payload), HasCRC: true}))
		}
	}
	expect := func(payloads ...string) {
		for len(payloads) > 0 {
			text := must(hex.DecodeString(strings.TrimSpace(must(stdout.ReadString('\n')))))
			if f := must(gs1.NewReader(bytes.NewReader(text), nil).Read()); f.SID != gs1.ControlSID {
				require.Equal(t, []any{uint64(7), seq, payloads[0]}, []any{f.SID, f.Seq, string(f.Payload)})
				seq, payloads = seq+1, payloads[1:]
			}
		}
	}
	awkward := []string{
		"", "\n", "a\n\nb\n", " leading space", "data: x\nid: 9\n: comment", "\ufeffé😀\u2028", "\x00",
		"a\r\nb\r", "\xff\xfe", strings.Repeat("long ", 100_000), noise(100_000),
	}
	publish(awkward...)
	expect(awkward...)

	web.CloseClientConnections()
	require.Eventually(t, func() bool { return feed.Stats().Clients == 0 }, time.Minute, time.Millisecond)
	publish("while it was away", "and this")
	expect("while it was away", "and this")
}
