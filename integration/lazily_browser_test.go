package integration

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyrtc"
	"github.com/triwire/triwire/lazily/lazilyws"
	"github.com/triwire/triwire/lazily/signaling"
)

// isolated runs the test again in a network namespace that has only loopback, and
// reports whether this is that run. A browser's WebRTC would use every interface.
func isolated(t *testing.T) bool {
	if os.Getenv("ISOLATED") != "" {
		fd, lo := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)), must(unix.NewIfreq("lo"))
		defer unix.Close(fd)
		lo.SetUint16(unix.IFF_UP)
		require.NoError(t, unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo))
		return true
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), "ISOLATED=yes"), &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, string(output))
	require.Contains(t, string(output), "--- PASS: "+t.Name())
	return false
}

func TestChromiumMirrorsAGraph(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, transport := range []string{"websocket", "rtc"} {
		t.Run(transport, func(t *testing.T) {
			g := graph.New(nil)
			note, secret := graph.NewCell(g, strings.Repeat("x", 300_000)+"from Go", nil), graph.NewCell(g, 1000, nil)
			length := graph.NewSignal(g, func(t *graph.Tracker) (int, error) { return len(note.Read(t)), nil }, nil)
			mayRead := graph.NewCell(g, lazily.Nodes(note.ID(), length.ID(), 5), nil)
			server := lazily.NewServer(g, &lazily.Options{Authorize: func(ctx context.Context, _ *lazily.Peer) (lazily.Grants, error) {
				_, byRTC := lazilyrtc.Remote(ctx)
				assert.Equal(t, transport == "rtc", byRTC)
				read, err := mayRead.Get(g)
				return lazily.Grants{Read: read, Write: lazily.Nodes(note.ID())}, err
			}})
			defer server.Close()

			mux := http.NewServeMux()
			mux.Handle("/", http.FileServer(http.Dir("testdata")))
			mux.Handle("/graph", lazilyws.Handler(server, nil))
			mux.Handle("/session/", signaling.NewServer(nil))
			web, served := httptest.NewServer(mux), make(chan error)
			t.Cleanup(web.Close)
			go func() {
				served <- lazilyrtc.Serve(t.Context(), server, web.URL+"/session/shop", &lazilyrtc.Options{Configure: onLoopback})
			}()
			t.Cleanup(func() { assert.NoError(t, <-served) })

			b := startBrowser(t, chromedp.Flag("allow-loopback-in-peer-connection", true), chromedp.Flag("use-fake-ui-for-media-stream", true))
			must(chromedp.Run(b.ctx, chromedp.Navigate(web.URL+"/replica.html?"+transport)))
			b.shows("li", "1=xxxfrom Go", "3=300007")
			must(chromedp.Run(b.ctx, chromedp.Evaluate[bool](`write(1, "y".repeat(100000) + "from JS")`)))
			b.shows("li", "1=yyyfrom JS", "3=100007")
			g.Batch(func(batch *graph.Batch) {
				note.Set(batch, "<b>é")
				graph.NewCell(batch, -1<<63, nil)
			})
			b.shows("li", "1=<b>é", "3=5", "5=-9223372036854775808")
			mayRead.Set(g, lazily.Nodes(secret.ID()))
			server.Reauthorize()
			b.shows("li", "2=1000")
		})
	}
}
