package claimdb_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/hex"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/zeebo/blake3"
	bolt "go.etcd.io/bbolt"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

func openStore(t *testing.T, dir string, opts *claimdb.Options) *claimdb.Store {
	s := Must(claimdb.Open(dir, opts))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func add(ctx context.Context, s pipestream.ClaimStore, id pipestream.ClaimID, payload string) error {
	now := time.Now().UTC()
	c := pipestream.StoredClaim{ID: id, Owner: "ann", Expiry: now.Add(time.Hour), Forget: now.Add(2 * time.Hour), Size: int64(len(payload)), Work: []byte("work")}
	return s.Add(ctx, c, strings.NewReader(payload))
}

func payloads(dir string) (names []string) {
	for _, file := range Must(os.ReadDir(filepath.Join(dir, "payloads"))) {
		names = append(names, file.Name())
	}
	return names
}

func nameOf(payload string) string {
	sum := blake3.Sum256([]byte(payload))
	return hex.EncodeToString(sum[:])
}

// Both stores keep to the interface's contract.
func TestContract(t *testing.T) {
	for name, open := range map[string]func(*testing.T) pipestream.ClaimStore{
		"memory": func(*testing.T) pipestream.ClaimStore { return pipestream.NewClaimMemory(5000) },
		"disk": func(t *testing.T) pipestream.ClaimStore {
			return openStore(t, t.TempDir(), &claimdb.Options{MaxBytes: 5000})
		},
	} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { checkContract(t, open(t)) }) })
	}
}

func checkContract(t *testing.T, s pipestream.ClaimStore) {
	ctx := t.Context()
	unavailable := func(id pipestream.ClaimID) {
		t.Helper()
		_, err := s.Get(ctx, id)
		require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
		_, err = s.Lease(ctx, id)
		require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
	}
	unavailable(1)
	require.Error(t, s.Add(ctx, pipestream.StoredClaim{ID: 1, Size: 9}, strings.NewReader("short")))
	require.NoError(t, cmp.Or(add(ctx, s, 1, "same"), add(ctx, s, 2, "same")))
	require.Error(t, add(ctx, s, 1, "other"))
	require.ErrorIs(t, add(ctx, s, 3, strings.Repeat("x", 4000)), pipestream.CodeEntityTooLarge)
	require.Equal(t, "ann", Must(s.Get(ctx, 1)).Owner)

	first := Must(s.Lease(ctx, 1))
	unavailable(1)
	require.NoError(t, cmp.Or(first.Save(ctx, []byte("more")), first.Close()))
	second := Must(s.Lease(ctx, 1))
	require.NoError(t, first.Close())
	unavailable(1)
	require.Equal(t, "more same", string(second.Work())+" "+string(Must(io.ReadAll(second))))
	require.NoError(t, cmp.Or(second.Spend(ctx), second.Close()))
	unavailable(1)
	require.Error(t, add(ctx, s, 1, "a spent ID stays taken"))

	// A claim that expires while it is leased can still be finished.
	require.NoError(t, add(ctx, s, 3, "late"))
	late := Must(s.Lease(ctx, 3))
	time.Sleep(time.Hour + 2*time.Minute)
	require.Equal(t, "late", string(Must(io.ReadAll(late))))
	require.NoError(t, cmp.Or(late.Spend(ctx), late.Close()))

	require.Empty(t, Must(s.Get(ctx, 2)).Work)
	_, err := s.Lease(ctx, 2)
	require.ErrorIs(t, err, pipestream.CodeClaimExpired)
	time.Sleep(time.Hour)
	unavailable(2)
	require.NoError(t, add(ctx, s, 1, strings.Repeat("x", 4000)), "all the room is back")
}

func TestPayloadsAreNamedVerifiedAndCleanedUp(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ctx, s := t.Context(), Must(claimdb.Open(dir, nil))
		require.NoError(t, cmp.Or(add(ctx, s, 1, "a"), add(ctx, s, 2, "a"), add(ctx, s, 3, "b")))
		spent := Must(s.Lease(ctx, 1))
		require.NoError(t, cmp.Or(spent.Spend(ctx), spent.Close()))
		Must(s.Lease(ctx, 2)) // and never closed
		require.NoError(t, s.Close())
		for name, content := range map[string]string{"draft-1": "half", nameOf("orphan"): "orphan", nameOf("b"): "damaged"} {
			require.NoError(t, os.WriteFile(filepath.Join(dir, "payloads", name), []byte(content), 0o600))
		}

		s = openStore(t, dir, nil)
		require.ElementsMatch(t, []string{nameOf("a"), nameOf("b")}, payloads(dir))
		_, err := s.Get(ctx, 1)
		require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
		sound, damaged := Must(s.Lease(ctx, 2)), Must(s.Lease(ctx, 3))
		require.Equal(t, "a", string(Must(io.ReadAll(sound))))
		_, err = io.ReadAll(damaged)
		require.ErrorIs(t, err, pipestream.CodeIntegrity)
		require.NoError(t, cmp.Or(sound.Close(), damaged.Close()))

		time.Sleep(time.Hour + 2*time.Minute)
		require.Empty(t, payloads(dir))
	})
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	s := Must(claimdb.Open(dir, nil))
	require.NoError(t, add(t.Context(), s, 1, "a"))
	_, err := claimdb.Open(dir, nil)
	require.ErrorIs(t, err, claimdb.ErrLocked)
	require.NoError(t, s.Close())

	path := filepath.Join(dir, "claims.db")
	db := Must(bolt.Open(path, 0o600, nil))
	require.NoError(t, db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("version"), []byte("2")) }))
	require.NoError(t, db.Close())
	before := Must(os.ReadFile(path))
	_, err = claimdb.Open(dir, nil)
	require.ErrorContains(t, err, `its format has version "2", and this release reads only 1`)
	require.True(t, bytes.Equal(before, Must(os.ReadFile(path))))
	require.Len(t, payloads(dir), 1)
}

// The store in testdata is what this format version wrote, and has to open in every release.
func TestVersion1Opens(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	var open, spent pipestream.ClaimID
	ids := bytes.Fields(Must(os.ReadFile(filepath.Join(dir, "ids"))))
	require.NoError(t, cmp.Or(open.UnmarshalText(ids[0]), spent.UnmarshalText(ids[1])))

	conn := connectAnonymously(t, &pipestream.Options{Claims: openStore(t, dir, nil)})
	require.Equal(t, "page 7", Must(conn.Query(Context(t), open)).At.Ref)
	var result strings.Builder
	Must(conn.Redeem(Context(t), &result, open))
	require.Equal(t, "doc a.txt state payload", result.String())
	_, err := conn.Query(Context(t), spent)
	require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
}

// deferOnce defers each entity, and on redemption answers with all that it was given.
var deferOnce = pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	if e.Resumed == nil {
		return &pipestream.Deferral{At: pipestream.StoppingPoint{State: []byte("state"), Ref: "page 7"}}
	}
	path, _ := e.Lookup("path")
	Must(io.WriteString(w, e.DocID+" "+path+" "+string(e.Resumed.State)+" "))
	_, err := io.Copy(w, e.Body)
	return err
})

// connectAnonymously has no client certificate, so that claims are anyone's.
func connectAnonymously(t *testing.T, opts *pipestream.Options) *pipestream.Conn {
	serverTLS, clientTLS, err := certs.Throwaway()
	require.NoError(t, err)
	serverTLS.ClientAuth = tls.NoClientCert
	socket := Must(net.ListenPacket("udp", "127.0.0.1:0"))
	server := &pipestream.Server{TLSConfig: serverTLS, Handler: deferOnce, Options: opts}
	go func() { _ = server.Serve(t.Context(), socket) }()
	t.Cleanup(func() { _ = server.Close() })
	conn := Must(pipestream.Dial(Context(t), "pipestream://"+socket.LocalAddr().String()+"/test", clientTLS, nil))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}
