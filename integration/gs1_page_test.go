package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

type browser struct {
	t   *testing.T
	ctx context.Context
}

// startBrowser starts a Chromium that can resolve no name, and so reaches only loopback.
func startBrowser(t *testing.T, more ...chromedp.ExecAllocatorOption) browser {
	opts := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(tool(t, "chromium")), chromedp.DisableGPU, chromedp.WindowSize(1200, 900), chromedp.StartTimeout(time.Minute),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // it will not start as root otherwise
	)
	allocator, stop := chromedp.NewExecAllocator(within(t, 5*time.Minute), append(opts, more...)...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(allocator)
	t.Cleanup(closeTab)
	return browser{t, ctx}
}

// shows waits until the elements that match have these texts.
func (b browser) shows(selector string, want ...string) {
	b.t.Helper()
	script := fmt.Sprintf("[...document.querySelectorAll(%q)].map(e => e.textContent)", selector)
	require.EventuallyWithT(b.t, func(t *assert.CollectT) {
		have, err := chromedp.Run(b.ctx, chromedp.Evaluate[[]string](script))
		require.NoError(t, err)
		require.Equal(t, strings.Join(want, "\n"), strings.Join(have, "\n"))
		require.Len(t, have, len(want))
	}, time.Minute, 50*time.Millisecond, selector)
}

// screenshot saves a picture in the folder that SCREENSHOTS names, if it is set.
func (b browser) screenshot(name string) {
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		require.NoError(b.t, os.MkdirAll(dir, 0o777))
		require.NoError(b.t, os.WriteFile(filepath.Join(dir, name), must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot())), 0o666))
	}
}

func TestPageBehindNginxCatchesUp(t *testing.T) {
	t.Parallel()
	addr, stdin := triwireServer(t, "gs1", "serve", "--listen", "127.0.0.1:0", "--log-size", "16KiB")
	agent := gs1.NewSession(gs1.NewConn(nil, stdin, nil), &gs1.Options{CRC: true})
	defer agent.Close()
	ctx, search, other := t.Context(), agent.Stream(1), agent.Stream(1<<63+1)
	var state string
	advance := func(step int) {
		v := must(glyph.ValueOf(map[string]any{
			"step": step, "status": "searching", "query": "wire protocols that survive a reconnect",
			"sources": []string{"the specification", "the reference implementation", "issue trackers"},
		}, nil))
		state = v.String()
		require.NoError(t, search.Set(ctx, v))
	}
	report := func(step int) {
		advance(step)
		require.NoError(t, search.Emit(ctx, gs1.Progress{Pct: float64(step) / 4, Msg: fmt.Sprintf("step %d of 4", step)}))
		require.NoError(t, search.Emit(ctx, gs1.Log{Level: "info", Msg: fmt.Sprintf("read %q", fmt.Sprint("page ", step)), Time: time.Unix(1750415400, 0)}))
	}
	const markup = `<img src=x onerror="document.title='owned'"><script>document.title='owned'</script>`
	report(1)
	require.NoError(t, other.Set(ctx, markup))
	require.NoError(t, other.Send(ctx, gs1.Frame{Kind: gs1.KindUI, Payload: []byte(`UIEvent@(type "log" level "warn" msg "<b>é</b>")` + "\r")}))

	proxy, page := startNginx(t, addr), startBrowser(t)
	open := func() { require.NoError(t, chromedp.Do(page.ctx, chromedp.Navigate("http://"+proxy.addr+"/feed/"))) }
	open()
	page.shows("#status", "live")
	page.shows("h3 span", "SID 1", "SID 9223372036854775809")
	page.shows("article pre", state, glyph.String(markup).String())
	page.shows("article li", `info read "page 1"`, "warn <b>é</b>")
	page.shows("main img, main script, article b")
	page.shows("title", "GS1 feed")

	// The connection is cut, and the agent goes on.
	proxy.stop()
	page.shows("#status", "reconnecting")
	report(2)
	report(3)
	proxy.start()
	page.shows("#count", "11 frames, 2 connections")
	page.shows("[data-sid='1'] pre", state)
	page.shows("[data-sid='1'] label span", "75% step 3 of 4")
	page.shows("[data-sid='1'] li", `info read "page 3"`, `info read "page 2"`, `info read "page 1"`)
	page.shows("#frames li:nth-child(-n+3) b", "sid 1  seq 8  ui", "sid 1  seq 7  ui", "sid 1  seq 6  patch")
	page.shows("#notice", "")
	page.screenshot("gs1-page.png")

	// This time the log has moved past the page's cursor.
	proxy.stop()
	page.shows("#status", "reconnecting")
	for step := range 2000 {
		advance(100 + step)
	}
	require.NoError(t, search.End(ctx))
	require.NoError(t, agent.Close())
	proxy.start()
	page.shows("[data-sid='1'] small", "seq 2009, ended")
	page.shows("[data-sid='1'] pre", state)
	page.shows("#notice", "Some frames are missing (CURSOR_EXPIRED). The docs are current.")

	open() // a reload
	page.shows("#notice", "Some frames are missing (LATE_JOIN). The docs are current.")
	page.shows("[data-sid='1'] pre", state)
}
