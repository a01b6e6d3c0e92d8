package pipestream

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

var deferring = pausing(func(at StoppingPoint) error { return &Deferral{Reason: "no quota", At: at} })

func claimFor(t *testing.T, conn *Conn, h Header, payload string) Claim {
	t.Helper()
	h.Policy = &Policy{OnFailure: Defer}
	_, err := process(t, conn, h, text(payload))
	fault := faultOf(t, err)
	require.NotNil(t, fault.Claim, err)
	return *fault.Claim
}

func redeem(t *testing.T, conn *Conn, id ClaimID) (string, error) {
	var out strings.Builder
	_, err := conn.Redeem(bounded(t), &out, id)
	return out.String(), err
}

func requireRefused(t *testing.T, conn *Conn, id ClaimID, code Code) {
	t.Helper()
	_, err := conn.Query(bounded(t), id)
	require.ErrorIs(t, err, code)
	_, err = redeem(t, conn, id)
	require.ErrorIs(t, err, code)
}

func TestDeferAndRedeemOnAnotherConnection(t *testing.T) {
	seen := make(chan Entity, 1)
	s := &Server{Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.Claim != 0 {
			seen <- *e
		}
		return deferring.ServeEntity(ctx, w, e)
	})}
	addr, client := listen(t, s)
	first := dial(t, addr, client, nil)
	owner, payload := &Ownership{OwnerID: "ann", Scopes: []string{"read"}}, "ab"+noise(3<<20)
	tree := must(first.Dehydrate(t.Context(), Header{
		DocID: "book", Owner: owner, Metadata: map[string]string{"path": "a.txt"}, Policy: &Policy{Mode: BestEffort, OnFailure: Retry},
	}, nil))
	require.NoError(t, tree.Send(t.Context(), Header{ContentType: "text/plain"}, text(payload)))
	tree.Seal()
	err := must(tree.Wait(bounded(t))).Failures[0].Err
	require.EqualError(t, err, "pipestream: entity 1/1: DEFERRED: the peer reports PIPESTREAM_DEFERRED: no quota")
	claim := *faultOf(t, err).Claim
	require.WithinDuration(t, time.Now().Add(24*time.Hour), claim.Expiry, time.Hour)
	require.NoError(t, first.Shutdown(bounded(t)))

	conn := dial(t, addr, client, nil)
	claim.At = StoppingPoint{BytesProcessed: 2, PartsComplete: 1, PartsTotal: 3, Ref: "page 1"}
	require.Equal(t, claim, must(conn.Query(bounded(t), claim.ID)))
	require.True(t, must(redeem(t, conn, claim.ID)) == "ab|"+payload[2:])
	e := <-seen
	path, _ := e.Lookup("path")
	require.Equal(t, []any{claim.ID, "book", owner, "text/plain", "a.txt", int64(len(payload))}, []any{e.Claim, e.DocID, e.Owner, e.ContentType, path, e.Size})

	for _, id := range []ClaimID{claim.ID, claim.ID + 1, 0} {
		requireRefused(t, conn, id, CodeClaimNotFound)
	}
	requireIdle(t, s, conn)
}

func TestClaimIsRedeemedOnceUnderConcurrentAttempts(t *testing.T) {
	s := &Server{Handler: deferring}
	addr, client := listen(t, s)
	conns := []*Conn{dial(t, addr, client, nil), dial(t, addr, client, nil)}
	ids := map[ClaimID]bool{}
	for range 20 {
		claim := claimFor(t, conns[0], Header{}, "abc")
		ids[claim.ID] = true
		var attempts sync.WaitGroup
		var won atomic.Int32
		for i := range 8 {
			attempts.Go(func() {
				if got, err := redeem(t, conns[i%2], claim.ID); err == nil {
					assert.Equal(t, "ab|c", got)
					won.Add(1)
				} else {
					assert.ErrorIs(t, err, CodeClaimNotFound)
				}
			})
		}
		attempts.Wait()
		require.EqualValues(t, 1, won.Load())
	}
	require.Equal(t, Attempts{Deferrals: 20, Redemptions: 20}, s.Stats().Attempts)
	var ones, zeros ClaimID
	for id := range ids {
		ones, zeros = ones|id, zeros|^id
	}
	require.Len(t, ids, 20)
	require.Greater(t, strings.Count(fmt.Sprintf("%b", ones&zeros), "1"), 56, "the IDs vary in nearly every bit")
}

func TestRedemptionThatFailsKeepsTheClaim(t *testing.T) {
	outcomes := make(chan func(context.Context) error, 1)
	s := &Server{Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.Resumed != nil {
			must(w.Write(e.Resumed.State))
		}
		if err := (<-outcomes)(ctx); err != nil {
			return err
		}
		return echo(ctx, w, e)
	})}
	addr, client := listen(t, s)
	conn := dial(t, addr, client, nil)
	next := func(err error) { outcomes <- func(context.Context) error { return err } }
	next(io.ErrClosedPipe)
	claim := claimFor(t, conn, Header{}, "abc")

	next(io.ErrClosedPipe)
	_, err := redeem(t, conn, claim.ID)
	require.ErrorIs(t, err, CodeHandlerFailed)

	next(&Deferral{At: StoppingPoint{State: []byte("later:")}})
	_, err = redeem(t, conn, claim.ID)
	again := faultOf(t, err).Claim
	require.Equal(t, []any{claim.ID, claim.Expiry}, []any{again.ID, again.Expiry})

	lost := dial(t, addr, client, nil)
	outcomes <- func(ctx context.Context) error {
		_, err := conn.Query(ctx, claim.ID)
		assert.ErrorIs(t, err, CodeClaimNotFound, "it is being redeemed")
		assert.NoError(t, lost.Close())
		<-ctx.Done()
		return nil
	}
	got, err := redeem(t, lost, claim.ID)
	require.True(t, err != nil && got == "")
	require.NotErrorIs(t, err, ErrMaybeSpent)

	eventually(t, func() bool { _, err := conn.Query(t.Context(), claim.ID); return err == nil })
	next(nil)
	require.Equal(t, "later:abc", must(redeem(t, conn, claim.ID)))
}

func TestClaimBelongsToItsCertificate(t *testing.T) {
	_, stranger := tlsPair(t)
	s, socket := &Server{Handler: deferring}, loopback(t)
	var client *tls.Config
	s.TLSConfig, client = tlsPair(t)
	s.TLSConfig.ClientAuth, s.TLSConfig.ClientCAs = tls.RequestClientCert, nil
	go func() { _ = s.Serve(t.Context(), socket) }()
	defer s.Close()
	conn := dial(t, socket.LocalAddr().String(), client, nil)
	claim := claimFor(t, conn, Header{}, "abc")
	for _, certificates := range [][]tls.Certificate{stranger.Certificates, nil} {
		other := client.Clone()
		other.Certificates = certificates
		requireRefused(t, dial(t, socket.LocalAddr().String(), other, nil), claim.ID, CodeClaimNotFound)
	}
	require.Equal(t, "ab|c", must(redeem(t, conn, claim.ID)))
}

func TestClaimsExpireAndMakeRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := NewClaimMemory(10_000)
		conn, _ := connectSimulated(t, &Server{Handler: deferring, Options: &Options{ClaimLife: time.Minute, Claims: store}}, nil)
		large := noise(6000)
		claim := claimFor(t, conn, Header{}, large)
		_, err := process(t, conn, Header{Policy: &Policy{OnFailure: Defer}}, text(large))
		require.ErrorIs(t, err, CodeEntityTooLarge)
		require.Nil(t, faultOf(t, err).Claim)

		time.Sleep(time.Minute)
		requireRefused(t, conn, claim.ID, CodeClaimExpired)
		spent := claimFor(t, conn, Header{}, large)
		must(redeem(t, conn, spent.ID))
		time.Sleep(2 * time.Minute)
		requireRefused(t, conn, claim.ID, CodeClaimNotFound)
		synctest.Wait()
		memory := store.(*claimMemory)
		memory.mu.Lock()
		defer memory.mu.Unlock()
		require.Zero(t, memory.used+int64(len(memory.claims)))
	})
}

// A tamperingStore changes claims as they are stored.
type tamperingStore struct {
	ClaimStore
	tamper func(work *ext.DeferredWork, payload []byte)
}

func (s tamperingStore) Add(ctx context.Context, c StoredClaim, payload io.Reader) error {
	var work ext.DeferredWork
	content := must(io.ReadAll(payload))
	if err := proto.Unmarshal(c.Work, &work); err != nil {
		return err
	}
	s.tamper(&work, content)
	c.Work = must(proto.Marshal(&work))
	return s.ClaimStore.Add(ctx, c, bytes.NewReader(content))
}

func TestStoredClaimIsVerified(t *testing.T) {
	for want, tamper := range map[string]func(*ext.DeferredWork, []byte){
		"DEFERRED: no quota": func(work *ext.DeferredWork, _ []byte) { work.State[0]++ }, // it starts over, and so defers again
		"INTEGRITY_ERROR":    func(_ *ext.DeferredWork, payload []byte) { payload[0]++ },
		"version 2":          func(work *ext.DeferredWork, _ []byte) { *work.Version = 2 },
	} {
		conn := connect(t, &Server{Handler: deferring, Options: &Options{Claims: tamperingStore{NewClaimMemory(0), tamper}}}, nil)
		_, err := redeem(t, conn, claimFor(t, conn, Header{}, "abc").ID)
		require.ErrorContains(t, err, want)
	}
}

func TestClaimIDsUseEveryBit(t *testing.T) {
	seen, ones, zeros := map[ClaimID]bool{}, ClaimID(0), ClaimID(0)
	for range 1000 {
		id := newClaimID()
		seen[id], ones, zeros = true, ones|id, zeros|^id
	}
	require.Len(t, seen, 1000)
	require.Equal(t, ^ClaimID(0), ones&zeros)
}
