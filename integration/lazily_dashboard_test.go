package integration

import (
	"bufio"
	"context"
	"net"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

// A cable carries TCP to a server, and can be pulled.
type cable struct {
	t            *testing.T
	addr, server string
	pull         func()
}

func newCable(t *testing.T, server string) *cable {
	c := &cable{t: t, addr: "127.0.0.1:0", server: server}
	c.plug()
	return c
}

func (c *cable) plug() {
	ln := must(net.Listen("tcp", c.addr))
	c.addr = ln.Addr().String()
	ctx, cancel := context.WithCancel(c.t.Context())
	var running sync.WaitGroup
	c.pull = func() {
		_ = ln.Close()
		cancel()
		running.Wait()
	}
	c.t.Cleanup(c.pull)

	running.Go(func() {
		for {
			near, err := ln.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", c.server)
			if err != nil {
				_ = near.Close()
				continue
			}
			running.Go(func() { slowlink.Splice(ctx, near, far) })
		}
	})
}

func (b browser) openShop(addr, tenant, status string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.Navigate("http://"+addr+"/?tenant="+tenant)))
	b.shows("#link", status)
}

func (b browser) typeIn(selector, keys string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.SendKeys(chromedp.CSS(selector), keys)))
}

func (b browser) placeOrder(item, qty, price string) {
	b.shows("form button:enabled", "Order")
	b.typeIn("[name=item]", item)
	b.typeIn("[name=qty]", qty)
	b.typeIn("[name=price]", price+kb.Enter)
}

// typeQty types over the quantity of the first order.
func (b browser) typeQty(keys string) {
	const input = "tbody tr:first-child input"
	b.shows(input+":read-write", "")
	must(chromedp.Run(b.ctx, chromedp.Evaluate[bool](`document.querySelector("`+input+`").select(), true`)))
	b.typeIn(input, keys)
}

func TestTheDashboardExampleInChromium(t *testing.T) {
	t.Parallel()
	binary := filepath.Join(t.TempDir(), "dashboard")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", binary, "./lazily/examples/dashboard")
	build.Dir = ".."
	output, err := build.CombinedOutput()
	require.NoError(t, err, string(output))

	dir := t.TempDir()
	command := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(within(t, 5*time.Minute), binary, args...)
		cmd.Dir = dir // The path of the socket is relative, and so is short.
		return cmd
	}
	service := command("-listen", "127.0.0.1:0")
	addr, _ := server(t, service)

	sidecar := command("-sidecar")
	sidecar.Stderr = t.Output()
	lines := bufio.NewScanner(must(sidecar.StdoutPipe()))
	daemon(t, sidecar)
	sidecarPrints := func(want string) {
		for lines.Text() != want {
			require.True(t, lines.Scan(), "the sidecar has ended")
		}
	}

	link := newCable(t, addr)
	page := startBrowser(t)
	other := startBrowser(t)

	page.openShop(link.addr, "acme", "live")
	page.placeOrder("Washers", "200", "0.05")
	page.shows("#cents", "10.00")
	page.placeOrder(`<b>3/4" bolts</b>`, "4", "2.50")
	page.shows(".item", `<b>3/4" bolts</b>`, "Washers")
	page.shows("tbody b")
	page.shows("tfoot [id]", "204", "20.00")

	// A stranger is told that it is refused, and another tenant sees only its own.
	other.openShop(addr, "stranger", "ended")
	other.shows("#notice", "permission denied")
	other.openShop(addr, "zenith", "live")
	other.placeOrder("Glue", "1", "7")
	other.shows(".item", "Glue")
	sidecarPrints("all orders: 27.00, the largest: 10.00")

	// One edit is accepted, and one is refused.
	page.typeQty("6" + kb.Enter)
	page.shows("#cents", "25.00")
	page.typeQty("0" + kb.Enter)
	page.shows("#notice", "a quantity is from 1 to 1000")

	// Of two edits that began from one value, the second is refused.
	other.openShop(addr, "acme", "live")
	page.typeQty("8")
	other.typeQty("10" + kb.Enter)
	page.shows(".cost", "25.00", "10.00")
	page.typeIn("tbody input", kb.Enter)
	page.shows("#notice", "someone else has changed that order first")
	page.shows("#cents", "35.00")
	page.screenshot("lazily-dashboard.png")

	// A page that is cut off catches up, and then its own order is placed.
	link.pull()
	page.shows("#link", "waiting")
	require.NoError(t, chromedp.Do(other.ctx, chromedp.Click(chromedp.CSS("tbody tr:last-child button"))))
	other.shows("#cents", "25.00")
	page.placeOrder("Nuts", "3", "1")
	link.plug()
	page.shows(".item", `<b>3/4" bolts</b>`, "Nuts")

	// The server dies. An edit that is made meanwhile finds its order, whatever ID that has by then.
	sidecarPrints("all orders: 35.00, the largest: 25.00")
	require.NoError(t, service.Process.Kill())
	_, _ = service.Process.Wait()
	sidecarPrints("cut off")
	page.shows("#link", "waiting")
	page.typeQty("2" + kb.Enter)
	server(t, command("-listen", addr))
	page.shows(".cost", "5.00", "3.00")
	other.shows("#cents", "8.00")
	page.shows("#notice", "")
	sidecarPrints("all orders: 15.00, the largest: 7.00")
}
