package glyph_test

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

const mebibyte = 1 << 20

func TestAValueDoesNotHoldTheTextItCameFrom(t *testing.T) {
	long := strings.Repeat("x", mebibyte)
	var deletions strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&deletions, "- k%d\n", i)
	}
	patched := func(lines string) glyph.Value { return must(must(patchOf(lines)).Apply(parse("{}"))) }

	for name, build := range map[string]func() glyph.Value{
		"space":       func() glyph.Value { return parse(`{k=T{"a b"=[w "q" ^r Ok(1)]}}` + strings.Repeat(" ", mebibyte)) },
		"deleted key": func() glyph.Value { return must(must(patchOf("- big")).Apply(parse("{k=v big=" + long + "}"))) },
		"table":       func() glyph.Value { return parse("[@tab _ [k] |v| @end " + long + "]").Index(0) },
		"JSON":        func() glyph.Value { return must(glyph.ParseJSON([]byte(`{"k":"`+long+`","k":"v"}`), nil)) },
		"comment":     func() glyph.Value { return patched("# " + long + "\n= k {a=b}") },
		"deletions":   func() glyph.Value { return patched(deletions.String() + "= k v") },
	} {
		require.Less(t, heldBy(build), mebibyte/4, name)
	}
}

func TestReadingTakesLittleMoreThanItKeeps(t *testing.T) {
	const values, valueSize = 100_000, 40
	list := []byte("[" + strings.Repeat("1,", values) + "1]")
	require.Less(t, allocated(func() { must(glyph.Parse(list, nil)) }), 5*values*valueSize/2)
	require.Less(t, allocated(func() { must(glyph.ParseJSON(list, nil)) }), 5*values*valueSize/2)

	escapes := []byte(`"` + strings.Repeat(`abcdefg\n`, values) + `"`)
	require.Less(t, allocated(func() { must(glyph.Parse(escapes, nil)) }), 4*len(escapes))

	nested := glyph.String(`x|\|\`)
	nested = glyph.List(nested, glyph.String(strings.Repeat("x", mebibyte)))
	for range 30 {
		empty := parse("{a=_}")
		nested = glyph.List(must(empty.With(nested, "a")), empty, empty)
	}
	tables := must(nested.Canonical())
	require.Less(t, allocated(func() { must(glyph.Parse(tables, nil)) }), 3*len(tables))
	require.True(t, nested.Equal(must(glyph.Parse(tables, nil))))
}

func TestAPipeInACellTakesOneBackslashForEachCell(t *testing.T) {
	requireEqual(t, parse(`[{a=[{b="\\|"}]}]`), parse(`@tab _ [a] |@tab _ [b] \|"\\\\|"\| @end| @end`))
	_, err := glyph.Parse([]byte(`@tab _ [a] |"\\|"| @end`), nil)
	require.ErrorContains(t, err, "after a backslash")
}

func TestLongTextIsHashedInPartsAndWrittenWithLittleGarbage(t *testing.T) {
	long := strings.Repeat("x", mebibyte+1)
	v := glyph.List(
		glyph.String(long), glyph.String(long+"é\n"), glyph.Ref(long), glyph.Bytes([]byte(long)),
		glyph.Map(map[string]glyph.Value{long: {}}),
	)
	require.Equal(t, sha256.Sum256(must(v.Canonical())), must(v.Hash()))
	require.Less(t, allocated(func() { must(v.Hash()) }), 2*mebibyte)

	table := parse("@tab _ [" + long[:4096] + "]" + strings.Repeat("||", 2000) + "@end")
	size := len(table.String())
	require.Less(t, allocated(func() { must(table.Fingerprint()) }), size/10)
	require.Less(t, allocated(func() { must(table.MarshalJSON()) }), 3*size)
	require.True(t, table.Equal(parse(table.String())))
	require.Equal(t, "doc "+table.String(), string(must(table.AppendText([]byte("doc ")))))
}
