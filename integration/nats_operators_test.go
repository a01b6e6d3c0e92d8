package integration

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

func accountWith(jetStream string) string {
	return smallMessages + "accounts { A { " + jetStream + "\n users: [{user: a, password: a}] } }\nno_auth_user: a"
}

func TestAQueueKeepsWithinAServersLimits(t *testing.T) {
	t.Parallel()
	b := startBroker(t, 1, smallMessages+"jetstream { store_dir: store, limits { max_request_batch: 2, max_ack_pending: 10 } }")
	exerciseQueue(t, b.connect(), b.connectWith(nats.CustomInboxPrefix("mine.inbox")))
}

func TestALimitOfTheAccountIsNamed(t *testing.T) {
	t.Parallel()
	for limits, want := range map[string]string{
		"":                                       "JetStream off",
		"jetstream { max_streams: 2 }":           "maximum number of streams",
		"jetstream { max_file: 100000 }":         "resource limits exceeded",
		"jetstream { max_bytes_required: true }": "max bytes",
	} {
		ctx := within(t, time.Minute)
		q, err := pipenats.Open(ctx, startBroker(t, 1, accountWith(limits)).connect(), nil)
		if err == nil {
			err = serveOne(ctx, q, noise(largeSize))
			q.Close()
		}
		require.ErrorContains(t, err, want)
		require.NoError(t, ctx.Err())
	}
}

func TestAllThreeWorkFromALeafNode(t *testing.T) {
	t.Parallel()
	address := "127.0.0.1:" + freePorts(1)[0]
	hub := startBroker(t, 1, smallMessages+"server_name: hub\njetstream { store_dir: store, domain: hub }\nleafnodes { listen: "+address+" }")
	leaf := startBroker(t, 1, smallMessages+"jetstream { store_dir: store, domain: leaf }\nleafnodes { remotes: [{url: \"nats://"+address+"\"}] }")
	byDomain := must(jetstream.NewWithDomain(leaf.connect().Conn(), "hub"))
	byPrefix := must(jetstream.NewWithAPIPrefix(leaf.connect().Conn(), "$JS.hub.API"))
	require.Eventually(t, func() bool {
		_, err := byDomain.AccountInfo(t.Context())
		return err == nil
	}, time.Minute, 20*time.Millisecond)

	exerciseQueue(t, byDomain, hub.connect())
	exerciseQueue(t, byPrefix, byDomain)
	exerciseFeed(t, byDomain)
	exerciseGraph(t, hub.connect(), byDomain)
}

func TestADeadGatewaysPartsGoThoughSomebodyWatches(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{AckWait: time.Second, MaxHandlers: 2})
	watcher := f.broker.connect().Conn()
	must(watcher.Subscribe("triwire.>", func(*nats.Msg) {}))
	require.NoError(t, watcher.Flush())

	const parts = 50
	dead, js := f.open()
	for range parts {
		go serveOne(t.Context(), dead, "orphan") //nolint:errcheck // it is cut off
	}
	f.broker.holds(parts, "triwire_work")
	js.Conn().Close()

	f.worker(echo)
	require.Equal(t, "live", must(f.process(f.gateway(nil), pipestream.Header{}, "live")))
	f.isClean()
}

func (b *broker) setMaxAge(stream string, maxAge time.Duration) {
	js := b.connect()
	config := must(js.Stream(b.Context(), stream)).CachedInfo().Config
	config.MaxAge = maxAge
	config.Duplicates = maxAge
	must(js.UpdateStream(b.Context(), config))
}

func TestAPartOutlastsTheMaxAgeOfItsStreamAndBucket(t *testing.T) {
	t.Parallel()
	f := newFarm(t, smallMessages, pipenats.Options{})
	gateway, _ := f.open()
	f.broker.setMaxAge("OBJ_triwire_parts", 2*time.Second)
	done := make(chan error, 1)
	go func() { done <- serveOne(within(t, time.Minute), gateway, noise(largeSize)) }()
	f.broker.holds(1, "triwire_work")
	f.broker.holds(0, "OBJ_triwire_parts")

	var runs atomic.Int32
	started, finish := make(chan struct{}), make(chan struct{})
	f.worker(func(context.Context, *pipestream.ResultWriter, *pipestream.Entity) error {
		if runs.Add(1) == 1 {
			close(started)
		}
		<-finish
		return nil
	})
	select {
	case <-started:
	case err := <-done:
		t.Fatalf("the part ended without running: %v", err)
	}

	// The job expires while it runs, and an audit sees that.
	js := f.broker.connect()
	f.broker.setMaxAge("triwire_work", time.Second)
	f.broker.holds(0, "triwire_work")
	audits := must(js.Conn().SubscribeSync("$JS.API.STREAM.INFO.triwire_work"))
	for range 3 { // an audit makes two requests
		must(audits.NextMsg(time.Minute))
	}
	close(finish)
	require.NoError(t, <-done)
	require.EqualValues(t, 1, runs.Load())
}

func TestAClaimThatItsBucketWouldDropIsRefused(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{})
	f.worker(deferOnce)
	f.broker.setMaxAge("KV_triwire_claims", time.Hour)
	_, err := f.process(f.gateway(nil), pipestream.Header{DocID: "later"}, "text")
	require.ErrorContains(t, err, "MaxAge of 1h")
	_, err = f.process(f.gateway(&pipestream.Options{ClaimLife: time.Hour}), pipestream.Header{DocID: "later"}, "text")
	var deferred *pipestream.Error
	require.ErrorAs(t, err, &deferred)
	require.NotNil(t, deferred.Claim)
}

func TestAPartFailsOnceItsQueueIsDeleted(t *testing.T) {
	t.Parallel()
	gateway, js := newFarm(t, "", pipenats.Options{}).open()
	require.NoError(t, js.DeleteStream(t.Context(), "triwire_work"))
	require.ErrorIs(t, serveOne(within(t, time.Minute), gateway, "text"), jetstream.ErrStreamNotFound)
}

// buildFirstRelease builds the command from the repository's history.
func buildFirstRelease(t *testing.T) string {
	const commit = "f892ab1"
	dir := t.TempDir()
	if output, err := exec.Command("git", "-C", "..", "archive", "-o", filepath.Join(dir, "source.tar"), commit).CombinedOutput(); err != nil {
		t.Skipf("this checkout's history lacks the first release, %s: %v: %s", commit, err, output)
	}
	for _, args := range [][]string{{"tar", "-xf", "source.tar"}, {"go", "build", "-buildvcs=false", "-o", "triwire", "./cmd/triwire"}} {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir = dir
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, string(output))
	}
	return filepath.Join(dir, "triwire")
}

func TestTheFirstReleaseRunsBesideThisOne(t *testing.T) {
	t.Parallel()
	binaries := []string{buildFirstRelease(t), buildTriwire(t)}
	certs := filepath.Join(t.TempDir(), "certs")
	require.NoError(t, exec.Command(binaries[1], "pipestream", "certs", certs).Run())

	// Each worker creates the queue in its turn, and serves a gateway of each age.
	for i, worker := range binaries {
		url := startBroker(t, 1, smallMessages).url()
		startChild(t, exec.Command(worker, "pipestream", "worker", "--nats", url, "--exec", "tr A-Z a-z"))
		for j, binary := range binaries {
			gateway := startChild(t, exec.Command(binary, "pipestream", "serve", "--listen", "127.0.0.1:0", "--certs", certs, "--nats", url))
			for _, payload := range []string{"SMALL", noise64(largeSize)} {
				send := exec.CommandContext(within(t, time.Minute), binary, "pipestream", "send", "--to", fmt.Sprintf("pipestream://%s/job", gateway.says), "--certs", certs, "--out", "-", "-")
				send.Stdin = strings.NewReader(payload)
				send.Stderr = t.Output()
				require.Equal(t, strings.ToLower(payload), string(must(send.Output())), "worker %d, gateway %d", i, j)
			}
		}
	}
}
