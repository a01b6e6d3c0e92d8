package gs1http_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

func Example() {
	ctx := context.Background()
	feed := gs1.NewFeed(nil)
	mux := http.NewServeMux()
	mux.Handle("/events", gs1http.SSE(feed, nil))
	mux.Handle("/ws", gs1http.WebSocket(feed, nil))
	server := httptest.NewServer(mux)
	defer server.Close()
	defer feed.Close()

	feed.Stream(1).Set(ctx, map[string]any{"step": 2, "status": "searching"})

	follower, err := gs1http.Follow(ctx, server.URL+"/events", &gs1http.Options{
		Header: http.Header{"Authorization": {"Bearer token"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer follower.Close()
	u, err := follower.Recv(ctx)
	fmt.Println(u.State, err)
	// Output: {status=searching step=2} <nil>
}

// One response for one client, with no log to resume from.
func ExampleAcceptSSE() {
	http.HandleFunc("POST /ask", func(w http.ResponseWriter, r *http.Request) {
		conn, err := gs1http.AcceptSSE(w, r, nil)
		if err != nil {
			return
		}
		session := gs1.NewSession(conn, nil)
		defer session.Close()
		answer := session.Stream(1)
		answer.Emit(r.Context(), gs1.Progress{Pct: 0.5})
		answer.Set(r.Context(), map[string]string{"text": "42"})
		answer.End(r.Context())
	})
}
