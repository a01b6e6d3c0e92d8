package guard

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// A touchyWriter panics on a line that has the word "bad".
type touchyWriter struct{ strings.Builder }

func (w *touchyWriter) Write(p []byte) (int, error) {
	if strings.Contains(string(p), "bad") {
		panic("in the log")
	}
	return w.Builder.Write(p)
}

func TestAPanicInTheLogLosesOneRecord(t *testing.T) {
	var out touchyWriter
	guarded := Logger(slog.New(slog.NewTextHandler(&out, nil)))
	require.Same(t, guarded, Logger(guarded))

	log := guarded.WithGroup("peer").With("addr", "a")
	log.Info("bad")
	log.Debug("quiet")
	log.Info("good")
	require.Equal(t, 1, strings.Count(out.String(), "\n"))
	require.Contains(t, out.String(), "msg=good peer.addr=a")
}
