package pipenats

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAGatewayIsGoneOnlyAfterAnUnbrokenSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table silenceTable
		miss := func(gateway string, times int) {
			for range times {
				asked := time.Now()
				time.Sleep(askTimeout)
				table.missed(gateway, asked, 3*askTimeout)
			}
		}

		miss("a", 2)
		table.clear("a")
		miss("a", 2)
		require.False(t, table.isGone("a"), "an answer came in between")

		time.Sleep(time.Minute)
		miss("a", 2)
		require.False(t, table.isGone("a"), "nobody asked in between")

		miss("a", 1)
		require.True(t, table.isGone("a"))
		require.False(t, table.isGone("b"))

		miss("b", 2)
		require.False(t, table.isGone("a"), "it is asked again")
		require.Len(t, table.byGateway, 1)
	})
}

func TestAJobThatAWorkerAsksAboutIsNotLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table ticketTable
		ticket := table.add("job")
		require.True(t, table.awaits("job"))
		table.markLost(ticket)
		require.False(t, ticket.hasOutcome())

		time.Sleep(gatewayGrace)
		table.markLost(ticket)
		require.Nil(t, <-ticket.outcome)
		require.Equal(t, errJobLost, ticket.err)
	})
}
