package subprocess

import (
	"bufio"
	"context"
	"os/exec"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func FuzzAnswer(f *testing.F) {
	f.Add("{\"size\":2}\nab{")
	f.Add("{\"error\":\"why\",\"permanent\":true}\n")
	f.Add("{\"size\":9223372036854775807}\n")
	f.Fuzz(func(t *testing.T, output string) {
		var result strings.Builder
		failure, err := readAnswer(bufio.NewReader(strings.NewReader(output)), &result)
		_, rest, _ := strings.Cut(output, "\n")
		require.True(t, strings.HasPrefix(rest, result.String()))
		require.True(t, failure == nil || err == nil && result.Len() == 0)
	})
}

func TestRestartsBackOffUntilThereIsAnAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSupervisor(new(exec.Cmd), new(Options).withDefaults())
		defer s.close()
		failed, cancel := context.WithCancel(t.Context())
		cancel()
		waitAfter := func(answers int) time.Duration {
			s.giveBack(&process{ctx: failed, answers: answers})
			began := time.Now()
			require.NoError(t, s.awaitRestart(t.Context()))
			return time.Since(began)
		}

		require.Zero(t, waitAfter(0))
		require.InDelta(t, minRestartWait, waitAfter(0), float64(minRestartWait/2))
		for range 10 {
			waitAfter(0)
		}
		require.InDelta(t, maxRestartWait, waitAfter(0), float64(maxRestartWait/2))
		require.Zero(t, waitAfter(1))
	})
}
