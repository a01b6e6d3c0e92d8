package glyph_test

import (
	"encoding"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

type (
	// unsetIfNegative has its IsZero on the pointer.
	unsetIfNegative struct{ N int }
	// cents marshals itself as a number.
	cents int64
	// shouted marshals itself as text.
	shouted string
	// twoFaced has both marshalers.
	twoFaced   struct{}
	intPointer *int
)

func (u *unsetIfNegative) IsZero() bool { return u.N < 0 }

func (c cents) MarshalJSON() ([]byte, error) { return strconv.AppendInt(nil, int64(c), 10), nil }

func (s shouted) MarshalText() ([]byte, error) { return []byte(s + "!"), nil }

func (twoFaced) MarshalJSON() ([]byte, error) { return []byte("1"), nil }

func (twoFaced) MarshalText() ([]byte, error) { return []byte("one"), nil }

func TestValueOfAgreesWithMarshal(t *testing.T) {
	type zeroes struct {
		Unset, Set unsetIfNegative            `json:",omitzero"`
		NilInside  interface{ IsZero() bool } `json:",omitzero"`
		NotAsked   fmt.Stringer               `json:",omitzero"`
	}
	//nolint:staticcheck // The tags are odd on purpose.
	type tags struct {
		BadName int         `json:"it's"`
		Cents   cents       `json:",string"`
		Shouted shouted     `json:",string"`
		Number  json.Number `json:",string"`
		Small   float64     `json:",string"`
		Markup  string      `json:",string"`
		Pointer *bool       `json:",string"`
		Nil     *bool       `json:",string"`
		Named   intPointer  `json:",string"`
	}
	someZeroes := zeroes{Unset: unsetIfNegative{-1}, NilInside: (*time.Time)(nil), NotAsked: time.Time{}}
	const bad = "a\xe2\x82b\xff\xff\xed\xa0\x80"

	for _, x := range []any{
		someZeroes,
		&someZeroes,
		tags{1, 2, "hey", "1.000000000000000001", 0.00001, "<\xff>", new(true), nil, new(3)},
		[]encoding.TextMarshaler{twoFaced{}, nil},
		[]any{twoFaced{}},
		map[*netip.Addr]int{nil: 1},
		map[string]any{bad: bad, "text": shouted(bad), "raw": json.RawMessage(`{"` + bad + `":"` + bad + `"}`)},
		[]json.Number{"0.1", "1.50", "-0.0", "1e30", "5e-324", "9223372036854775807"},
	} {
		require.JSONEq(t, string(must(json.Marshal(x))), string(must(must(glyph.ValueOf(x, nil)).MarshalJSON())))
	}
}

func TestValueOfRefusesWhatItWouldChange(t *testing.T) {
	for want, x := range map[string]any{
		`at [0]: the JSON of a json.Number: the number "0.12345678901234567890" would be rounded`: []json.Number{"0.12345678901234567890"},
		`"9007199254740993.0" would be rounded`:                                                   json.RawMessage(`{"a":9007199254740993.0}`),
		`"1e-400" would be rounded`:                                                               json.Number("1e-400"),
		`"true" is not a number`:                                                                  json.Number("true"),
		"have the same text":                                                                      map[string]int{"a\xff": 1, "a\xfe": 2},
		"at [0]: two keys are":                                                                    glyph.List(glyph.Map(map[string]glyph.Value{"\xff": {}, "\ufffd": {}})),
		"once they are mended":                                                                    json.RawMessage("{\"\xff\":1,\"\xfe\":2}"),
	} {
		_, err := glyph.ValueOf(x, nil)
		require.ErrorContains(t, err, want)
	}
}

func TestValueOfMendsInsideAValue(t *testing.T) {
	build := func(text string) glyph.Value {
		items := glyph.List(glyph.String(text), glyph.Ref(text), glyph.Bytes([]byte("\xff")))
		return glyph.Struct("T", map[string]glyph.Value{text: glyph.Sum("Ok", items), "\ufffe": {}})
	}
	requireEqual(t, build("\ufffd\ufffd"), must(glyph.ValueOf(build("\xff\xfe"), nil)))
	_, err := build("\xff").MarshalText()
	require.ErrorContains(t, err, "is not UTF-8")
}

func TestValueOfAndParseHaveTheSameLimits(t *testing.T) {
	eachSeed(t, 1000, func(g generator) {
		var decoded any
		require.NoError(t, g.value(3).Decode(&decoded))
		x := []any{g.value(3), decoded, json.RawMessage(must(g.value(2).MarshalJSON())), shouted(""), time.Time{}, nil}
		text := must(must(glyph.ValueOf(x, nil)).MarshalText())

		opts := &glyph.Options{MaxValues: 1 + g.IntN(60), MaxDepth: 1 + g.IntN(5)}
		_, parseErr := glyph.Parse(text, opts)
		_, err := glyph.ValueOf(x, opts)
		require.Equal(t, parseErr == nil, err == nil, "%v, %v", parseErr, err)
	})
}

func TestDecodeAgreesWithUnmarshal(t *testing.T) {
	type quoted struct {
		Number json.Number `json:",string"`
		Large  float64     `json:",string"`
		Int    *int        `json:",string"`
	}
	for text, target := range map[string]func() any{
		`{"A":{"N":1},"B":null,"C":null,"D":2.5,"E":"192.0.2.1"}`: func() any {
			return &struct {
				A, B, C, D any
				E          fmt.Stringer
			}{&unsetIfNegative{}, new(1), new(new(1)), "old", &netip.Addr{}}
		},
		`[1,"a",true]`: func() any { return &[]any{new(int), new(shouted)} },
		`[1]`:          func() any { return &[2]any{new(int), new(int)} },
		`"self"`: func() any {
			var x any
			x = &x
			return &x
		},
		`{"ab":1}`:                 func() any { return new(struct{ Ab, AB int }) },
		`3.4028235e38`:             func() any { return new(float32) },
		`[0.00001,1000000.5,"12"]`: func() any { return new([]json.Number) },
		`{"Number":"1.000000000000000001","Large":"100000000000000000000","Int":"7"}`: func() any { return new(quoted) },
	} {
		want, have := target(), target()
		require.NoError(t, json.Unmarshal([]byte(text), want))
		require.NoError(t, must(glyph.ParseJSON([]byte(text), nil)).Decode(have), text)
		require.Equal(t, want, have, text)
	}

	require.Error(t, parse("word").Decode(new(json.Number)))
	require.Error(t, glyph.Float(math.NaN()).Decode(new(json.Number)))
	require.Error(t, parse(`{Int="1.0000000000000000001"}`).Decode(new(quoted)))

	var a, b any
	a = &b
	b = &a
	require.ErrorContains(t, parse("1").Decode(&a), "leads back to itself")
}

func TestAsGivesAFreshValue(t *testing.T) {
	require.Equal(t, map[string]int{"a": 1}, must(glyph.As[map[string]int](parse("{a=1}"))))
	partial, err := glyph.As[map[string]int](parse("{a=1 b=x}"))
	require.ErrorContains(t, err, "at .b")
	require.Nil(t, partial)
}

func TestAFloatInFullIsTheSameNumber(t *testing.T) {
	v, err := glyph.ValueOf(json.RawMessage("0.10000000000000001"), nil)
	require.NoError(t, err)
	require.Equal(t, "0.1", v.String())
	_, err = glyph.ValueOf(json.RawMessage("0.10000000000000002"), nil)
	require.NoError(t, err)
	_, err = glyph.ValueOf(json.RawMessage("0.100000000000000001"), nil)
	require.Error(t, err)
}
