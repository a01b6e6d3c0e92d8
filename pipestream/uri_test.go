package pipestream

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
)

type uriVector struct {
	URI, Host, Session, Formatted string
	Port                          uint16
	Scopes                        []uint16
	Entity                        uint32 `json:"entity_id"`
	Invalid                       bool
}

func TestConformanceURI(t *testing.T) {
	vectors.Run(t, "pipestream/uri.jsonl", func(t *testing.T, v uriVector) {
		got, err := ParseURI(v.URI)
		if v.Invalid {
			require.ErrorAs(t, err, new(*URIError))
			return
		}
		require.NoError(t, err)
		require.Equal(t, URI{v.Host, v.Port, v.Session, append([]uint16(nil), v.Scopes...), v.Entity}, got)
		require.Equal(t, v.Formatted, got.String())
	})
}

func FuzzParseURI(f *testing.F) {
	for _, v := range vectors.Load[uriVector](f, "pipestream/uri.jsonl") {
		f.Add(v.URI)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if u, err := ParseURI(text); err == nil {
			again, err := ParseURI(u.String())
			require.NoError(t, err)
			require.Equal(t, u, again)
		}
	})
}
