package jsonwire

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily/internal/mutate"
)

// plainBytes is what ParseCanonicalBytes may take: the arrays that encoding/json writes.
func plainBytes(array []byte) (out []byte, canonical bool) {
	var numbers []int
	if json.Unmarshal(array, &numbers) != nil || len(numbers) == 0 {
		return nil, false
	}
	for i, n := range numbers {
		out, numbers[i] = append(out, byte(n)), int(byte(n))
	}
	again, _ := json.Marshal(numbers)
	return out, bytes.Equal(again, array)
}

func checkCanonicalBytes(t *testing.T, text []byte) {
	end := bytes.IndexByte(text, ']')
	if end < 0 {
		return
	}
	want, canonical := plainBytes(append([]byte("["), text[:end+1]...))
	got := make([]byte, bytes.Count(text[:end], []byte(","))+1)
	require.Equal(t, canonical && len(text) >= end+4, ParseCanonicalBytes(got, text[:len(text):len(text)], end), "%q", text)
	if canonical && len(text) >= end+4 {
		require.Equal(t, want, got)
		require.Equal(t, text[:end+1], AppendBytes(nil, got)[1:])
	}
}

func TestCanonicalBytesAreThoseOfEncodingJSON(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		payload := mutate.Payload(random)
		array := slices.Concat(AppendBytes(nil, payload)[1:], []byte("}}}"))
		checkCanonicalBytes(t, array)
		for range 16 {
			checkCanonicalBytes(t, mutate.OneByte(random, array))
		}
	}
}

func FuzzCanonicalBytes(f *testing.F) {
	f.Add([]byte(`{"SlotValue":{"node":18446744073709551615,"payload":{"Inline":[0,10,255]}}}`))
	f.Add([]byte("]}}"))
	f.Add(append(bytes.Repeat([]byte("7,42,199,"), 30), "256]}}}"...))
	f.Add(append(bytes.Repeat([]byte(","), 70), "]}}}"...))
	f.Fuzz(checkCanonicalBytes)
}
