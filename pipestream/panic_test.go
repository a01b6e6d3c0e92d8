package pipestream

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// A crashing reader or writer calls itself in place of doing any I/O.
type crashing func()

func (c crashing) Read([]byte) (int, error)  { c(); return 0, nil }
func (c crashing) Write([]byte) (int, error) { c(); return 0, nil }

func explode() { panic("secret") }

func TestPanicInTheSourceOrDestinationFailsThatCall(t *testing.T) {
	s := &Server{Handler: echo}
	conn := connect(t, s, &Options{PartSize: 1000})
	f := newFarm(t)
	for _, sender := range []Sender{conn, f.pool(nil, f.start(echo, 1))} {
		for _, src := range []io.Reader{text("short"), pipe{text(noise(50_000))}} {
			_, err := sender.Process(bounded(t), crashing(explode), Header{}, src)
			require.ErrorContains(t, err, "the destination panicked: secret")
			require.ErrorContains(t, err, "pipestream.explode")
		}
		_, err := sender.Process(bounded(t), crashing(runtime.Goexit), Header{}, text("x"))
		require.ErrorContains(t, err, "the destination ended its goroutine")

		_, err = sender.Process(bounded(t), nil, Header{}, io.MultiReader(text("x"), crashing(explode)))
		require.ErrorContains(t, err, "the source panicked: secret")
		require.NoError(t, sender.Shutdown(bounded(t)), "no document is left open")
	}
	require.True(t, conn.sender.payloads.spool.Idle())
}

func TestAPanicThatAHandlerPassesOnStaysSecret(t *testing.T) {
	next := connect(t, &Server{Handler: echo}, nil)
	failures := make(chan error, 1)
	conn := connect(t, &Server{
		Handler: HandlerFunc(func(ctx context.Context, _ *ResultWriter, e *Entity) error {
			_, err := next.Process(ctx, crashing(explode), Header{}, e.Body)
			return err
		}),
		Options: &Options{OnStatus: func(change StatusChange) {
			if change.Err != nil {
				failures <- change.Err
			}
		}},
	}, nil)

	_, err := process(t, conn, Header{}, text("x"))
	require.True(t, strings.HasSuffix(err.Error(), ": the destination panicked"), err)
	require.ErrorContains(t, errors.Unwrap(<-failures), "pipestream.explode", "the processor has the stack")
}

func TestOnStatusOutlivesItsGoroutine(t *testing.T) {
	statuses := make(chan Status, 10)
	conn := connect(t, &Server{Handler: echo}, &Options{OnStatus: func(change StatusChange) {
		statuses <- change.Status
		runtime.Goexit()
	}})
	requireEcho(t, conn, "x")
	for _, want := range []Status{StatusPending, StatusProcessing, StatusComplete} {
		require.Equal(t, want, <-statuses)
	}
}

func TestPanicInATLSCallbackFailsThatHandshake(t *testing.T) {
	f := newFarm(t)
	var armed atomic.Bool
	armed.Store(true)
	f.server.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		if armed.Load() {
			explode()
		}
		return nil, nil
	}
	uri := f.start(echo, 1).uri
	_, err := Dial(bounded(t), uri, f.client, nil)
	require.Error(t, err)
	require.NotContains(t, err.Error(), "secret")
	armed.Store(false)

	careless := f.client.Clone()
	careless.VerifyConnection = func(tls.ConnectionState) error { explode(); return nil }
	_, err = Dial(bounded(t), uri, careless, nil)
	require.ErrorContains(t, err, "tls.Config.VerifyConnection panicked: secret")

	conn := must(Dial(bounded(t), uri, f.client, nil))
	defer conn.Close()
	requireEcho(t, conn, "x")
}

// A carelessStore's leases panic when they are closed.
type carelessStore struct{ ClaimStore }

type carelessLease struct{ ClaimLease }

func (s carelessStore) Lease(ctx context.Context, id ClaimID) (ClaimLease, error) {
	lease, err := s.ClaimStore.Lease(ctx, id)
	return carelessLease{lease}, err
}

func (carelessLease) Close() error { panic("in Close") }

func TestPanicInClosingALeaseLosesNothing(t *testing.T) {
	conn := connect(t, &Server{
		Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
			if e.Claim == 0 {
				return &Deferral{}
			}
			return echo(ctx, w, e)
		}),
		Options: &Options{Claims: carelessStore{NewClaimMemory(0)}},
	}, nil)
	_, err := process(t, conn, Header{}, text("x"))
	var deferred *Error
	require.ErrorAs(t, err, &deferred)
	require.Equal(t, "x", must(redeem(t, conn, deferred.Claim.ID)))
}
