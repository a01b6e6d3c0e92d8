package glyph_test

import (
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"math/big"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

type (
	promoted struct{ Promoted, Shadowed, Ambiguous int }
	Optional struct {
		Ambiguous int
		Inner     string `json:"inner"`
	}
	everyTag struct {
		promoted
		*Optional
		Shadowed string
		Renamed  int       `json:"two words"`
		Skipped  int       `json:"-"`
		Dash     int       `json:"-,"` //nolint:staticcheck // this is how encoding/json names a field "-"
		Empty    []int     `json:",omitempty"`
		Zero     time.Time `json:",omitzero"`
		Number   int64     `json:",string"`
		Text     string    `json:",string"`
		Large    uint64    `json:",string"`
		Small    float32
		Pointer  *bool
		Nil      map[string]int
		Array    [2]byte
		Bytes    []byte
		When     time.Time
		Level    slog.Level
		Big      *big.Int
		Raw      json.RawMessage
		Decimal  json.Number
		ByInt    map[int8]string
		ByText   map[netip.Addr][]netip.Addr
		hidden   int
	}
)

func TestGoValuesFollowEncodingJSON(t *testing.T) {
	addr := netip.MustParseAddr("192.0.2.1")
	for _, x := range []everyTag{
		{Raw: json.RawMessage("null"), Decimal: "0"},
		{
			promoted: promoted{Promoted: 1}, Optional: &Optional{Inner: "in"}, Shadowed: "outer", Renamed: 2, Dash: 3,
			Empty: []int{4}, Zero: time.Unix(5, 0).UTC(), Number: -6, Text: `"7"`, Large: math.MaxUint64, Small: 0.1, Pointer: new(true),
			Array: [2]byte{8, 9}, Bytes: []byte{0xff}, When: time.Unix(10, 11).UTC(), Level: slog.LevelWarn, Big: big.NewInt(1<<62 + 1),
			Raw: json.RawMessage(`{"a":[1]}`), Decimal: "1.5", ByInt: map[int8]string{-1: "x"}, ByText: map[netip.Addr][]netip.Addr{addr: {addr}},
		},
	} {
		noisy := x
		noisy.Skipped, noisy.hidden, noisy.promoted.Shadowed, noisy.promoted.Ambiguous = 1, 1, 1, 1
		v := must(glyph.ValueOf(&noisy, nil))
		requireJSON(t, string(must(json.Marshal(&noisy))), v)

		for _, travelled := range []glyph.Value{parse(v.String()), must(glyph.ParseJSON(must(v.MarshalJSON()), &glyph.Options{ExactIntegers: true}))} {
			var back everyTag
			require.NoError(t, travelled.Decode(&back))
			require.Equal(t, x, back)
		}
	}
}

func TestGoValuesKeepTheirTypes(t *testing.T) {
	type record struct {
		Signed   int64
		Unsigned uint64
		Whole    float64
		Any      any
		Value    glyph.Value
	}
	x := record{math.MinInt64 + 1, math.MaxUint64, 2, []any{int64(1<<53 + 1), 1.0, []byte("hi"), time.Unix(0, 0).UTC(), nil, map[string]any{"a": true}}, parse("Ok(^id)")}
	v := must(glyph.ValueOf(x, nil))
	require.Equal(t, `{Any=[9007199254740993 1.0 b64"aGk=" 1970-01-01T00:00:00Z ∅ {a=t}] Signed=-9223372036854775807 `+
		`Unsigned="18446744073709551615" Value=Ok(^id) Whole=2.0}`, v.String())
	var back record
	require.NoError(t, v.Decode(&back))
	require.Equal(t, x, back)

	require.NoError(t, parse("Other{signed=1 SIGNED=2 Signed=3 whole=4 unknown=5 Any=_}").Decode(&back))
	require.Equal(t, record{3, math.MaxUint64, 4, nil, x.Value}, back)
}

type failing struct{}

var errFailing = errors.New("no text today")

func (failing) MarshalText() ([]byte, error) { return nil, errFailing }

func TestValueOfRefuses(t *testing.T) {
	cycle := map[string]any{}
	cycle["a"], cycle["b"] = cycle, cycle
	var pointer any
	pointer = &pointer
	for want, x := range map[string]any{
		"glyph: at .rows[1].price: the float NaN": map[string]any{"rows": []any{1, map[string]float64{"price": math.NaN()}}},
		`at ."a b": a chan int cannot be`:         map[string]any{"a b": make(chan int)},
		"a float64 cannot be a key":               map[float64]int{1: 1},
		"does not fit 64 bits":                    new(big.Int).Lsh(big.NewInt(1), 70),
		"glyph: nesting is deeper than 128":       cycle,
		"leads back to itself":                    pointer,
	} {
		_, err := glyph.ValueOf(x, nil)
		require.ErrorContains(t, err, want)
	}
	_, err := glyph.ValueOf([]failing{{}}, nil)
	require.ErrorIs(t, err, errFailing)
	_, err = glyph.ValueOf([]any{parse("[[1]]")}, &glyph.Options{MaxDepth: 2})
	require.ErrorIs(t, err, glyph.ErrTooDeep)
}

func TestDecodeRefuses(t *testing.T) {
	for _, c := range []struct {
		text   string
		target any
		want   string
	}{
		{"{a=[1 300]}", new(map[string][]uint8), `at .a[1]: the int "300" does not fit uint8`},
		{"-1", new(uint), "does not fit uint"},
		{"1.5", new(int), "does not fit int"},
		{"1e300", new(float32), "does not fit float32"},
		{"1", new(string), "does not fit string"},
		{"[1 2 3]", new([2]int), "a list of 3 does not fit"},
		{"[]", new(struct{}), "a list does not fit"},
		{"{a=1}", new(map[int]int), "the key does not fit int"},
		{"nowhere", new(netip.Addr), "netip.Addr"},
		{"1", new(error), "does not fit error"},
		{"1", 0, "needs a pointer"},
	} {
		require.ErrorContains(t, parse(c.text).Decode(c.target), c.want)
	}
}
