package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
)

// A shop is a service that can be restarted under its clients.
type shop struct {
	t       *testing.T
	dir     string
	tenants []string
	url     atomic.Value // This is a string.
	stop    func()
}

func newShop(t *testing.T, tenants ...string) *shop {
	// The path of t.TempDir can be too long for a socket.
	dir, err := os.MkdirTemp("", "shop") //nolint:usetesting // See above.
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(dir)) })
	return &shop{t: t, dir: dir, tenants: tenants}
}

func (s *shop) start() {
	service, err := openService(s.t.Context(), s.dir, s.tenants)
	require.NoError(s.t, err)
	web := httptest.NewServer(service.routes())
	s.url.Store("ws" + strings.TrimPrefix(web.URL, "http"))
	s.stop = sync.OnceFunc(func() {
		assert.NoError(s.t, service.close())
		web.Close()
	})
	s.t.Cleanup(s.stop)
}

func (s *shop) dial(tenant string) (*lazily.Replica, error) {
	return lazily.Connect(s.t.Context(), func(ctx context.Context) (io.ReadWriteCloser, error) {
		return lazilyws.Dialer(s.url.Load().(string)+"/graph?tenant="+url.QueryEscape(tenant), nil)(ctx)
	}, nil)
}

func (s *shop) connect(tenant string) *lazily.Replica {
	replica, err := s.dial(tenant)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = replica.Close() })
	return replica
}

// startSidecar returns a function that waits until the sidecar reports a line.
func (s *shop) startSidecar() (reports func(line string)) {
	lines := make(chan string, 100)
	var running sync.WaitGroup
	s.t.Cleanup(running.Wait)
	running.Go(func() {
		_ = runSidecar(s.t.Context(), s.dir, func(line string) { lines <- line })
		lines <- "ended"
	})

	return func(want string) {
		for line := ""; line != want; line = <-lines {
			require.NotEqual(s.t, "ended", line)
		}
	}
}

func place(t *testing.T, r *lazily.Replica, o order) error {
	payload, err := json.Marshal(o)
	require.NoError(t, err)
	return r.Call(t.Context(), lazily.Command{Name: "place", Payload: payload})
}

func cents(t *testing.T, r *lazily.Replica, tenant string) int {
	total, err := lazily.GetKey[int](r, "totals/"+tenant+"/cents")
	require.NoError(t, err)
	return total
}

func TestATenantHasOnlyItsOwnOrders(t *testing.T) {
	s := newShop(t, "ann", "anna")
	s.start()
	ann := s.connect("ann")
	anna := s.connect("anna")

	bolts := order{Item: `<b>3/4" bolts</b>`, Qty: 3, Cents: 250}
	require.NoError(t, place(t, anna, bolts))
	assert.Equal(t, 750, cents(t, anna, "anna"))
	key := lazily.Under(anna, "orders")[0].Key
	seen, err := lazily.GetKey[order](anna, key)
	require.NoError(t, err)
	assert.Equal(t, bolts, seen)

	name := strings.TrimPrefix(key, "orders/anna/")
	cancel := lazily.Command{Name: "cancel", Payload: []byte(name)}
	require.ErrorIs(t, ann.Call(t.Context(), cancel), lazily.ErrNotFound)
	require.ErrorIs(t, lazily.Put(t.Context(), ann, key, bolts), lazily.ErrNotFound)
	assert.Empty(t, lazily.Under(ann, "orders"))
	assert.Empty(t, lazily.Under(ann, "totals/anna"))

	require.NoError(t, anna.Call(t.Context(), cancel))
	assert.Zero(t, cents(t, anna, "anna"))

	_, err = s.dial("ann/..")
	require.ErrorIs(t, err, lazily.ErrDenied)
}

func TestNoTenantIsInsideAnother(t *testing.T) {
	_, err := openService(t.Context(), newShop(t).dir, []string{"ann", "ann/b"})
	require.ErrorIs(t, err, lazily.ErrInvalid)
}

func TestEditsAreAcceptedOrRefused(t *testing.T) {
	s := newShop(t, "acme")
	s.start()
	ctx := t.Context()
	first := s.connect("acme")
	require.ErrorContains(t, place(t, first, order{Qty: 1}), "an item has 1 to 100 characters")
	require.NoError(t, place(t, first, order{"nuts", 1, 10}))
	key := lazily.Under(first, "orders")[0].Key

	require.NoError(t, lazily.Put(ctx, first, key, order{"nuts", 2, 10}))
	require.ErrorContains(t, lazily.Put(ctx, first, key, order{"nuts", 0, 10}), "a quantity is from 1 to 1000")
	require.ErrorContains(t, lazily.Put(ctx, first, key, order{"nuts", 2, 1}), "only the quantity")
	require.ErrorIs(t, lazily.Put(ctx, first, "totals/acme/cents", 0), lazily.ErrDenied)
	assert.Equal(t, 20, cents(t, first, "acme"))

	second := s.connect("acme")
	err := lazily.Update(ctx, first, key, func(o order) (order, error) {
		require.NoError(t, lazily.Put(ctx, second, key, order{"nuts", 7, 10}))
		o.Qty++
		return o, nil
	})
	require.ErrorIs(t, err, lazily.ErrConflict)
	assert.Equal(t, 70, cents(t, first, "acme"))
}

func TestClientsAndOrdersOutlastARestart(t *testing.T) {
	s := newShop(t, "acme", "zenith")
	s.start()
	reports := s.startSidecar()
	acme := s.connect("acme")
	require.NoError(t, place(t, acme, order{"nuts", 2, 150}))
	require.NoError(t, place(t, s.connect("zenith"), order{"glue", 1, 405}))
	reports("all orders: 7.05, the largest: 4.05")
	key := lazily.Under(acme, "orders")[0].Key

	s.stop()
	reports("cut off")
	for change, err := range acme.Changes(t.Context()) {
		require.NoError(t, err)
		if !change.Live {
			break
		}
	}

	edited := make(chan error)
	go func() { edited <- lazily.Put(t.Context(), acme, key, order{"nuts", 10, 150}) }()
	s.start()
	require.NoError(t, <-edited)
	assert.Equal(t, 1500, cents(t, acme, "acme"))
	reports("all orders: 19.05, the largest: 15.00")
}
