package signaling_test

import (
	"context"
	"fmt"
	"net/http/httptest"

	"github.com/triwire/triwire/lazily/signaling"
)

func Example() {
	ctx := context.Background()
	web := httptest.NewServer(signaling.NewServer(nil))
	defer web.Close()

	first, _ := signaling.Join(ctx, web.URL+"/session/room", 1, nil)
	defer first.Close()
	second, _ := signaling.Join(ctx, web.URL+"/session/room", 2, nil)
	defer second.Close()

	first.Send(ctx, signaling.Message{Type: signaling.Relay, To: 2, Payload: []byte(`"hello"`)})
	m, _ := second.Recv(ctx)
	fmt.Println(m.From, string(m.Payload))
	// Output: 1 "hello"
}
