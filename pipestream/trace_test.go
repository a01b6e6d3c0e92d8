package pipestream

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	someTraceID     = "0af7651916cd43dd8448eb211c80319c"
	someTraceIDs    = "-" + someTraceID + "-b7ad6b7169203331-01"
	someTraceParent = "00" + someTraceIDs
)

func carriedTrace(t Trace) Trace {
	t, _ = TraceFrom(WithTrace(context.Background(), t))
	return t
}

func TestTraceParentRules(t *testing.T) {
	for _, valid := range []string{someTraceParent, "fe" + someTraceIDs, "cc" + someTraceIDs + "-what-comes-later"} {
		require.Equal(t, valid, carriedTrace(Trace{Parent: valid}).Parent)
		require.Equal(t, valid, carriedTrace(Trace{Parent: " " + valid + "\t"}).Parent)
	}
	for _, invalid := range []string{
		"", "ff" + someTraceIDs, someTraceParent + "-", someTraceParent + "-more", someTraceParent + "\n", strings.ToUpper(someTraceParent),
		"cc" + someTraceIDs + ".more", "cc" + someTraceIDs + "-a\r\nb", "cc" + someTraceIDs + "-" + strings.Repeat("a", 500),
		"00-" + someTraceID + "-0000000000000000-01", "00-" + strings.Repeat("0", 32) + "-b7ad6b7169203331-01",
	} {
		require.Zero(t, carriedTrace(Trace{Parent: invalid, State: "a=1"}), invalid)
	}
}

func TestTraceStateRules(t *testing.T) {
	members := func(n, valueLen int) string {
		var all []string
		for i := range n {
			all = append(all, fmt.Sprintf("k%02d=%s", i, strings.Repeat("v", valueLen)))
		}
		return strings.Join(all, ",")
	}
	long := "long=" + strings.Repeat("v", 200)
	for state, want := range map[string]string{
		"a=1 ,\t,t@sys= x":              "a=1 ,\t,t@sys= x",
		"a=1,B=2,c,d=,e=x=y,f=é,g=7":    "a=1,g=7",
		"a=1\r\nb: 2":                   "",
		"a=1,ab=2,a=3":                  "a=1,ab=2",
		members(33, 1):                  members(32, 1),
		members(6, 96):                  members(5, 96),
		long + "," + members(4, 96):     members(4, 96),
		long + "," + members(3, 96):     long + "," + members(3, 96),
		"a=" + strings.Repeat("v", 257): "",
	} {
		require.Equal(t, Trace{someTraceParent, want}, carriedTrace(Trace{someTraceParent, state}))
	}
}

func TestTraceStateGoesOnlyWithItsParent(t *testing.T) {
	ctx := WithTrace(t.Context(), Trace{Parent: someTraceParent})
	h := withTrace(ctx, Header{Metadata: map[string]string{keyTraceState: "other=1"}})
	require.Equal(t, map[string]string{keyTraceParent: someTraceParent}, h.Metadata)
}

func FuzzTrace(f *testing.F) {
	f.Add(someTraceParent, "a=1, b=2,a=3")
	f.Add("01"+someTraceIDs+"-x", "=,")
	f.Fuzz(func(t *testing.T, parent, state string) {
		got := carriedTrace(Trace{parent, state})
		require.LessOrEqual(t, len(got.State), maxTraceState)
		require.Regexp(t, `^[\t -~]*$`, got.Parent+got.State)
		require.Equal(t, got, carriedTrace(got))
	})
}
