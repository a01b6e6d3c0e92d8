package claimdb

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzRecord(f *testing.F) {
	f.Add(idKey(1), []byte(`{"owner":"a","expiry":"2030-01-01T00:00:00Z","forget":"2031-01-01T00:00:00Z","payload":"00","size":1,"work":"AA=="}`))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if id, r, err := parseRecord(key, value); err == nil {
			require.Equal(t, key, r.dueKey(id)[8:])
		}
	})
}
