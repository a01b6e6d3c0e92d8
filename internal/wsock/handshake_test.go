package wsock_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/wsock"
)

func TestAcceptEchoesASubprotocol(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if chosen := r.Header.Get("Middleware-Chooses"); chosen != "" {
			w.Header().Set("Sec-WebSocket-Protocol", chosen)
		}
		if ws, err := wsock.Accept(w, r, nil); err == nil {
			ws.Abort()
		}
	}))
	defer server.Close()

	for _, c := range []struct{ offers, middleware, want string }{
		{offers: "", want: ""},
		{offers: "chat", want: "chat"},
		{offers: "v1, v2", want: "v1"},
		{offers: "x, gs1", want: "gs1"},
		{offers: "access_token, abc", want: "access_token"},
		{offers: "Bearer, abc, chat", want: "chat"},
		{offers: "bearer.made-up-secret, chat.v1", want: "chat.v1"},
		{offers: "gs1, mine", middleware: "mine", want: "mine"},
	} {
		header := http.Header{"Middleware-Chooses": {c.middleware}}
		header.Set("Sec-WebSocket-Protocol", c.offers)
		ws, _, err := wsock.Dial(t.Context(), server.URL, server.Client(), header)
		require.NoError(t, err)
		require.Equal(t, c.want, ws.Subprotocol(), c.offers)
		ws.Abort()
	}
}
