package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/gs1/gs1nats"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilynats"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// smallMessages makes a payload of largeSize go through the Object Store.
const (
	smallMessages = "max_payload: 65536\n"
	largeSize     = 200_000
)

// permissions has the subjects of each role, under "publish" and "subscribe".
type permissions map[string]map[string][]string

// documentedPermissions reads the table in the manual.
func documentedPermissions(t *testing.T) permissions {
	all := permissions{}
	for line := range strings.Lines(string(must(os.ReadFile("../docs/scaling.md")))) {
		cells := strings.Split(strings.Trim(line, "| \n"), " | ")
		if len(cells) != 3 || !slices.Contains([]string{"publish", "subscribe"}, cells[1]) {
			continue
		}
		verb := cells[1]
		for role := range strings.SplitSeq(cells[0], ", ") {
			if all[role] == nil {
				all[role] = map[string][]string{}
			}
			for pattern := range strings.FieldsSeq(cells[2]) {
				all[role][verb] = append(all[role][verb], expandBraces(strings.Trim(pattern, "`"))...)
			}
		}
	}
	require.Len(t, all, 5)
	return all
}

func expandBraces(pattern string) []string {
	before, rest, found := strings.Cut(pattern, "{")
	if !found {
		return []string{pattern}
	}
	words, after, _ := strings.Cut(rest, "}")
	var subjects []string
	for word := range strings.SplitSeq(words, ",") {
		subjects = append(subjects, expandBraces(before+word+after)...)
	}
	return subjects
}

// config returns a server's configuration with a user for each role, whose password is its name.
func (p permissions) config() string {
	var users []any
	for role, subjects := range p {
		users = append(users, map[string]any{"user": role, "password": role, "permissions": subjects})
	}
	return strings.ReplaceAll("authorization { users: "+string(must(json.Marshal(users)))+" }\n", `\u003e`, ">")
}

// operatorConfig is config for operator mode. It writes each role's credentials to a file of its name in dir.
func (p permissions) operatorConfig(t *testing.T, dir string) string {
	operator := must(nkeys.CreateOperator())
	system := jwt.NewAccountClaims(must(must(nkeys.CreateAccount()).PublicKey()))
	accountKey := must(nkeys.CreateAccount())
	account := jwt.NewAccountClaims(must(accountKey.PublicKey()))
	account.Limits.JetStreamLimits = jwt.JetStreamLimits{MemoryStorage: -1, DiskStorage: -1, Streams: -1, Consumer: -1}

	for role, subjects := range p {
		key := must(nkeys.CreateUser())
		user := jwt.NewUserClaims(must(key.PublicKey()))
		user.Pub.Allow = subjects["publish"]
		user.Sub.Allow = subjects["subscribe"]
		credentials := must(jwt.FormatUserConfig(must(user.Encode(accountKey)), must(key.Seed())))
		require.NoError(t, os.WriteFile(filepath.Join(dir, role), credentials, 0o600))
	}

	return fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload { %[2]s: %[3]q, %[4]s: %[5]q }\n",
		must(jwt.NewOperatorClaims(must(operator.PublicKey())).Encode(operator)),
		system.Subject, must(system.Encode(operator)), account.Subject, must(account.Encode(operator)))
}

// connectWith is connect with options. The errors of the connection are not printed.
func (b *broker) connectWith(opts ...nats.Option) jetstream.JetStream {
	quiet := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
	conn := must(nats.Connect(b.url(), append([]nats.Option{quiet, nats.Timeout(time.Minute)}, opts...)...))
	b.Cleanup(conn.Close)
	return must(jetstream.New(conn))
}

// openQueue returns a Queue that is closed with the test.
func openQueue(t *testing.T, js jetstream.JetStream, opts *pipenats.Options) *pipenats.Queue {
	q, err := pipenats.Open(within(t, time.Minute), js, opts)
	require.NoError(t, err)
	t.Cleanup(func() { q.Close() })
	return q
}

// deferOnce echoes a part, but first defers the document "later".
func deferOnce(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	if e.DocID == "later" && e.Resumed == nil {
		return &pipestream.Deferral{}
	}
	return echo(ctx, w, e)
}

// exerciseQueue sends a small part, a large one and one that is deferred.
func exerciseQueue(t *testing.T, gateway, worker jetstream.JetStream) {
	f := farm{site: newSite(t)}
	conn := f.dial(&pipestream.Server{Options: openQueue(t, gateway, nil).Gateway(nil)})
	go openQueue(t, worker, nil).Work(t.Context(), handler(deferOnce)) //nolint:errcheck // the parts tell

	large := noise(largeSize)
	for _, payload := range []string{"small", large} {
		result, err := f.process(conn, pipestream.Header{}, payload)
		require.NoError(t, err)
		require.Equal(t, payload, result)
	}

	_, err := f.process(conn, pipestream.Header{DocID: "later"}, large)
	var deferred *pipestream.Error
	require.ErrorAs(t, err, &deferred)
	require.NotNil(t, deferred.Claim, err)
	var result strings.Builder
	_, err = conn.Redeem(within(t, time.Minute), &result, deferred.Claim.ID)
	require.NoError(t, err)
	require.Equal(t, large, result.String())
}

// exerciseFeed publishes enough to be trimmed, and reads the state on a second replica.
func exerciseFeed(t *testing.T, js jetstream.JetStream) {
	ctx := within(t, time.Minute)
	opts := &gs1nats.Options{GS1: &gs1.Options{LogBytes: largeSize}}
	writer := must(gs1nats.OpenFeed(ctx, js, "NAME", opts))
	defer writer.Close()
	var text string
	for range 6 {
		text = noise64(largeSize)
		require.NoError(t, writer.Stream(1).Set(ctx, text))
	}

	reader := must(gs1nats.OpenFeed(ctx, js, "NAME", opts))
	web := httptest.NewServer(gs1http.SSE(reader, nil))
	defer web.Close()
	defer reader.Close()
	for update, err := range follow(t, web.URL, nil).All(ctx) {
		// The frames that were trimmed are reported as a gap.
		if err == nil && strings.Contains(fmt.Sprint(update.State), text) {
			return
		}
	}
	t.Fatal("the second replica lacks the latest state")
}

// exerciseGraph passes large writes through a relay, and waits until they come back.
func exerciseGraph(t *testing.T, ownerJS, relayJS jetstream.JetStream) {
	ctx := within(t, time.Minute)
	g := graph.New(nil)
	cell := graph.NewCell(g, "", nil)
	owner := must(lazilynats.Own(ctx, ownerJS, "NAME", g, &lazilynats.Options{SnapshotBytes: 1000}))
	defer owner.Close()
	relay := must(lazilynats.OpenRelay(ctx, relayJS, "NAME", nil))
	defer relay.Close()

	for range 4 {
		text := noise64(largeSize)
		require.Empty(t, relay.Write(ctx, []lazily.Node{must(lazily.TypeOf[string]().Node(1, text))}))
		require.Equal(t, text, must(cell.Get(g)))
	}
	require.Eventually(t, func() bool { return relay.Snapshot().Epoch == g.Snapshot().Epoch }, time.Minute, 10*time.Millisecond)
}

// exerciseRoles runs each role on a connection of its own, and fails if the server refuses any of them anything.
func exerciseRoles(t *testing.T, b *broker, login func(role string) nats.Option) {
	connect := func(role string) jetstream.JetStream {
		return b.connectWith(login(role), nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			isExpected := role == "worker" && strings.Contains(err.Error(), `Subscription to "triwire.gateway.`)
			assert.True(t, isExpected, "%s: %v", role, err)
		}))
	}
	exerciseQueue(t, connect("gateway"), connect("worker"))
	exerciseFeed(t, connect("feed"))
	exerciseGraph(t, connect("owner"), connect("relay"))
}

func byPassword(role string) nats.Option { return nats.UserInfo(role, role) }

func TestEachRoleNeedsOnlyThePermissionsInTheManual(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"nats-server", "nats-server-2.11"} {
		t.Run(program, func(t *testing.T) {
			b := startBrokerOf(t, program, 1, smallMessages+documentedPermissions(t).config())
			exerciseRoles(t, b, byPassword)
		})
	}
}

func TestEachRoleLogsInWithACredentialsFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	b := startBroker(t, 1, smallMessages+documentedPermissions(t).operatorConfig(t, dir))
	exerciseRoles(t, b, func(role string) nats.Option { return nats.UserCredentials(filepath.Join(dir, role)) })

	list := exec.CommandContext(within(t, 5*time.Minute), buildTriwire(t), "pipestream", "failed", "list", "--nats", b.url(), "--nats-creds", filepath.Join(dir, "gateway"))
	output, err := list.CombinedOutput()
	require.NoError(t, err, string(output))
	require.Empty(t, output)
}

// serveOne has a gateway's Queue process one payload.
func serveOne(ctx context.Context, q *pipenats.Queue, payload string) error {
	return q.ServeEntity(ctx, pipestream.NewResultWriter(io.Discard), &pipestream.Entity{Body: strings.NewReader(payload)})
}

func TestAMissingPermissionIsNamed(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ role, verb, subject string }{
		{"gateway", "publish", "$JS.API.INFO"},
		{"gateway", "publish", "$JS.API.STREAM.CREATE.triwire_work"},
		{"gateway", "publish", "$O.triwire_parts.>"},
		{"gateway", "publish", "triwire.work.>"},
		{"gateway", "publish", "_INBOX.>"},
		{"gateway", "subscribe", "_INBOX.>"},
		{"gateway", "subscribe", "triwire.gateway.>"},
		{"worker", "publish", "$JS.API.CONSUMER.MSG.NEXT.triwire_work.workers"},
		{"worker", "publish", "$JS.API.DIRECT.GET.OBJ_triwire_parts"},
		{"worker", "publish", "$JS.ACK.>"},
		{"worker", "publish", "triwire.gateway.>"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			p := documentedPermissions(t)
			p[c.role][c.verb] = slices.DeleteFunc(p[c.role][c.verb], func(s string) bool { return s == c.subject })
			b := startBroker(t, 1, smallMessages+p.config())
			ctx := within(t, time.Minute)

			faults := make(chan error, 2)
			gateway, err := pipenats.Open(ctx, b.connectWith(byPassword("gateway")), nil)
			if err == nil {
				defer gateway.Close()
				worker := openQueue(t, b.connectWith(byPassword("worker")), nil)
				go func() { faults <- worker.Work(ctx, handler(echo)) }()
				go func() { faults <- serveOne(ctx, gateway, noise(largeSize)) }()
			}
			for err == nil {
				err = <-faults
			}
			require.ErrorContains(t, err, "Permissions Violation")
			require.ErrorContains(t, err, strings.TrimSuffix(c.subject, ">"))
			require.NoError(t, ctx.Err())
		})
	}
}
