package signaling

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/lazily"
)

// These offers take a minute to cross the slow link, which is twice Options.Timeout.
const (
	offers    = 60
	offerSize = 12_500
	slowRate  = slowlink.Mbit / 10
)

// A simulation is one Server in simulated time, with a peer on a slow link and one on a fast link.
type simulation struct {
	*testing.T
	link        *slowlink.Link
	slow, fast  *Client
	endRequests context.CancelFunc
	handlers    sync.WaitGroup
}

const (
	slowID lazily.PeerID = 1
	fastID lazily.PeerID = 2
)

func simulate(t *testing.T, sendBuffer int, test func(*simulation)) {
	synctest.Test(t, func(t *testing.T) {
		s := &simulation{T: t, link: slowlink.New(slowlink.Config{Rate: slowRate, SendBuffer: sendBuffer})}
		var base context.Context
		base, s.endRequests = context.WithCancel(t.Context())
		server := NewServer(nil)
		web := &http.Server{
			BaseContext: func(net.Listener) context.Context { return base },
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				s.handlers.Add(1)
				defer s.handlers.Done()
				server.ServeHTTP(w, r)
			}),
		}
		defer s.handlers.Wait()
		defer web.Close()

		s.slow = s.join(web, s.link, slowID)
		defer s.slow.Close()
		s.fast = s.join(web, slowlink.New(slowlink.Config{}), fastID)
		defer s.fast.Close()
		require.Equal(t, PeerJoined, must(s.slow.Recv(t.Context())).Type)
		test(s)
	})
}

func (s *simulation) join(web *http.Server, link *slowlink.Link, id lazily.PeerID) *Client {
	ln := link.Listen()
	go web.Serve(ln) //nolint:errcheck // It ends with the server.
	client := &http.Client{Transport: &http.Transport{DialContext: ln.DialContext}}
	return must(Join(s.Context(), "ws://simulated/session/a", id, &Options{Client: client}))
}

func (s *simulation) sendOffers(from *Client, to lazily.PeerID) {
	for range offers {
		require.NoError(s, from.Send(s.Context(), Message{Type: Offer, To: to, SDP: strings.Repeat("x", offerSize)}))
	}
}

// countOffers returns how many come before anything else does.
func (s *simulation) countOffers(c *Client) (n int, err error) {
	for {
		m, err := c.Recv(s.Context())
		if m.Type != Offer {
			return n, err
		}
		n++
	}
}

func TestCloseDeliversOnASlowLink(t *testing.T) {
	simulate(t, 1<<20, func(s *simulation) {
		// The Client that closes has more messages waiting than its inbox holds.
		for range 2 * inboxSize {
			require.NoError(s, s.fast.Send(s.Context(), Message{Type: ICE, To: slowID}))
		}
		s.sendOffers(s.slow, fastID)
		go s.slow.Close()

		n, err := s.countOffers(s.fast)
		require.NoError(s, err)
		require.Equal(s, offers, n)
	})
}

func TestEndOfARequestDeliversOnASlowLink(t *testing.T) {
	for name, sendBuffer := range map[string]int{"from the socket": 1 << 20, "from the outbox": 16 << 10} {
		t.Run(name, func(t *testing.T) {
			simulate(t, sendBuffer, func(s *simulation) {
				s.sendOffers(s.fast, slowID)
				synctest.Wait()
				s.endRequests()

				n, err := s.countOffers(s.slow)
				if err == nil { // The other peer was dismissed first, and that was its PeerLeft.
					_, err = s.slow.Recv(s.Context())
				}
				require.Equal(s, io.EOF, err)
				require.Equal(s, offers, n)
			})
		})
	}
}

func TestClosesGiveUpOnAStalledLink(t *testing.T) {
	simulate(t, 16<<10, func(s *simulation) {
		s.link.Stall()
		s.sendOffers(s.fast, slowID)
		require.NoError(s, s.slow.Send(s.Context(), Message{Type: ICE, To: fastID}))
		synctest.Wait()

		s.endRequests()
		require.NoError(s, s.slow.Close())
		s.handlers.Wait()
	})
}
