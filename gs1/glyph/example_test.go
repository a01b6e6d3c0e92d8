package glyph_test

import (
	"fmt"

	"github.com/triwire/triwire/gs1/glyph"
)

func Example() {
	v, _ := glyph.Parse([]byte(`{user: "alice", count: 5}`), nil)
	hash, _ := v.Hash()
	fmt.Printf("%s %d %x\n", v, v.Get("count").Int(), hash[:8])
	// Output: {count=5 user=alice} 5 2336972389a69c39
}

func ExampleValueOf() {
	type job struct {
		ID   int64    `json:"id"`
		Tags []string `json:"tags,omitempty"`
	}
	v, _ := glyph.ValueOf(job{ID: 1<<53 + 1, Tags: []string{"new", "two words"}}, nil)
	fmt.Println(v)

	var back job
	v.Decode(&back)
	fmt.Println(back.ID)
	// Output:
	// {id=9007199254740993 tags=[new "two words"]}
	// 9007199254740993
}

func ExampleDiff() {
	old, _ := glyph.Parse([]byte("{step=1 log=[started] draft=t}"), nil)
	next, _ := glyph.Parse([]byte("{step=2 log=[started searching]}"), nil)
	patch := glyph.Diff(old, next)
	fmt.Println(patch)
	fmt.Println(patch.Apply(old))
	// Output:
	// @patch
	// - draft
	// + log searching
	// = step 2
	// @end
	// {log=[started searching] step=2} <nil>
}

func ExampleValue_Canonical() {
	v, _ := glyph.ParseJSON([]byte(`[{"id":1,"name":"ann"}, {"id":2,"name":"b|c"}, {"id":3}]`), nil)
	text, _ := v.Canonical()
	fmt.Printf("%s\n", text)
	// Output:
	// @tab _ rows=3 cols=2 [id name]
	// |1|ann|
	// |2|"b\|c"|
	// |3|_|
	// @end
}
