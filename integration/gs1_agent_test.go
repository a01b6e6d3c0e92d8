package integration

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"
)

const (
	agentOpening = "Let me think about “<b>why</b>”. I know some of this, but a search would bring it up to date. "
	agentAnswer  = agentOpening + "The search found three pages that agree: a stream survives a reconnect if each client has a cursor, " +
		"and a late one is sent the state."
)

func (b browser) open(url string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.Navigate(url)))
	b.shows("#link", "caught-up")
}

func (b browser) ask(prompt string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.SendKeys(chromedp.CSS("input"), prompt), chromedp.Click(chromedp.CSS("form button"))))
}

// press presses a button of the newest run.
func (b browser) press(name string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.Click(chromedp.CSS("article:last-child [value="+name+"]"))))
}

// Two servers share their runs on JetStream. The page of one of them is behind nginx.
func TestTheAgentExampleInChromium(t *testing.T) {
	t.Parallel()
	binary := filepath.Join(t.TempDir(), "agent")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", binary, "./gs1/examples/agent")
	build.Dir = ".."
	output, err := build.CombinedOutput()
	require.NoError(t, err, string(output))

	nats := startBroker(t, 1, "")
	start := func(name, listen, keep string) (addr string, cmd *exec.Cmd) {
		cmd = exec.Command(binary, "-listen", listen, "-nats", nats.url(), "-name", name, "-keep", keep)
		addr, _ = server(t, cmd)
		return addr, cmd
	}
	a, aProcess := start("a", "127.0.0.1:0", "1h")
	b, _ := start("b", "127.0.0.1:0", "1h")
	proxy, page := startNginx(t, a), startBrowser(t)
	onA, onB := "http://"+proxy.addr+"/feed/?user=", "http://"+b+"/?user="

	page.open(onA + "one")
	page.ask("<b>why</b>")
	page.shows("code", `search("<b>why</b>")`)
	page.shows(".answer", agentOpening)
	page.shows("article b")

	// A reload resumes, and another user sees nothing.
	page.open(onA + "two")
	page.shows("article")
	page.open(onA + "one")
	page.shows(".answer", agentOpening)

	// The connection is cut while the answer grows.
	page.press("Approve")
	page.shows("code", "")
	proxy.stop()
	page.shows("#link", "waiting")
	proxy.start()
	page.shows(".status", "done")
	page.shows(".answer", agentAnswer)

	// A run on one server is cancelled through the other.
	page.ask("And then?")
	page.shows("code", "", `search("And then?")`)
	page.open(onB + "one")
	page.press("Cancel")
	page.shows(".status", "done", "cancelled")

	// A server dies with a run open, and ends it when it is back.
	page.open(onA + "one")
	page.ask("What if the server dies?")
	page.shows("article:last-child code", `search("What if the server dies?")`)
	page.shows("#notice", "")
	page.screenshot("gs1-agent.png")
	require.NoError(t, aProcess.Process.Kill())
	_, _ = aProcess.Process.Wait()
	start("a", a, "1h")
	page.shows(".status", "done", "cancelled", "interrupted")

	// A server that keeps runs for a moment has them expire everywhere.
	start("c", "127.0.0.1:0", "1ms")
	page.shows("article")
	page.shows("#notice", "")
}
