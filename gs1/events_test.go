package gs1_test

import (
	"encoding/json"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func TestEventsAreWrittenAsPeersWriteThem(t *testing.T) {
	a, b := pipe(t, nil)
	stream := closing(t, gs1.NewSession(a, nil)).Stream(1)
	extra := map[string]glyph.Value{"eta": glyph.Int(3)}
	for want, event := range map[string]gs1.Event{
		`ui Progress{eta=3 msg="step 3" pct=1.0}`:                  gs1.Progress{Pct: 1, Msg: "step 3", Extra: extra},
		`ui Log{level=info msg=hi ts=2025-06-20T10:30:00.5Z}`:      gs1.Log{Level: "info", Msg: "hi", Time: time.Date(2025, 6, 20, 10, 30, 0, 5e8, time.UTC)},
		`ui Artifact{mime="image/png" name=plot ref="blob:ab"}`:    gs1.Artifact{MIME: "image/png", Name: "plot", Ref: "blob:ab"},
		`ui Metric{name=lat unit=ms value=12.5}`:                   gs1.Metric{Name: "lat", Unit: "ms", Value: 12.5},
		`err Error{code=SEQ_GAP seq=0 sid="18446744073709551615"}`: gs1.ErrorEvent{Code: gs1.ErrGap, SID: new(uint64(math.MaxUint64)), Seq: new(uint64(0))},
		`ui Tool{eta=3}`: gs1.CustomEvent{Type: "Tool", Fields: extra},
		`ui {eta=3}`:     gs1.CustomEvent{Fields: extra},
	} {
		require.NoError(t, stream.Emit(t.Context(), event))
		f := must(b.Recv(t.Context()))
		require.Equal(t, want, f.Kind.String()+" "+string(f.Payload))
		require.Equal(t, event, must(gs1.ParseEvent(f.Payload)))
	}
}

func TestEventsOfTheSpecificationAreRead(t *testing.T) {
	for payload, want := range map[string]gs1.Event{
		`UIEvent@(type "progress" pct 0.42 msg "processing")`:    gs1.Progress{Pct: 0.42, Msg: "processing"},
		`UIEvent@(type "log" level "info" msg "decoded")`:        gs1.Log{Level: "info", Msg: "decoded"},
		`UIEvent@(type "artifact" mime "image/png" name "p")`:    gs1.Artifact{MIME: "image/png", Name: "p"},
		`UIEvent@(type "other")`:                                 gs1.CustomEvent{Type: "UIEvent", Fields: map[string]glyph.Value{"type": glyph.String("other")}},
		`Err@(code "BASE_MISMATCH" sid 1 seq "13" expected "a")`: gs1.ErrorEvent{Code: gs1.ErrBase, SID: new(uint64(1)), Seq: new(uint64(13)), Expected: "a"},
		`Progress{pct=1}`: gs1.Progress{Pct: 1},
		`Metric{}`:        gs1.Metric{},
	} {
		require.Equal(t, want, must(gs1.ParseEvent([]byte(payload))))
	}
	for payload, want := range map[string]string{"Progress{pct=half}": "Progress event: glyph: at .pct", "[1]": "found list", "Log{": "line 1"} {
		_, err := gs1.ParseEvent([]byte(payload))
		require.ErrorContains(t, err, want)
	}
}

func TestANilEventIsRefused(t *testing.T) {
	stream := closing(t, gs1.NewFeed(nil)).Stream(1)
	for _, e := range []gs1.Event{nil, (*gs1.Log)(nil)} {
		require.ErrorContains(t, stream.Emit(t.Context(), e), "the event is nil")
	}
}

func TestEventsSurviveJSON(t *testing.T) {
	for payload, want := range map[string]string{
		`Progress{pct=0.5}`:            `{"pct":0.5}`,
		`Progress{pct=0.5 eta=3}`:      `{"pct":0.5,"extra":{"eta":3}}`,
		`Log{msg=hi Extra=1 extra=[]}`: `{"msg":"hi","extra":{"Extra":1,"extra":[]}}`,
		`Artifact{size=1}`:             `{"extra":{"size":1}}`,
		`Metric{host=a}`:               `{"value":0,"extra":{"host":"a"}}`,
		`Error{code=X tool=grep}`:      `{"code":"X","extra":{"tool":"grep"}}`,
		`Call{type=Call fields=[a]}`:   `{"type":"Call","fields":{"fields":["a"],"type":"Call"}}`,
	} {
		event := must(gs1.ParseEvent([]byte(payload)))
		require.Equal(t, want, string(must(json.Marshal(event))))

		back := reflect.New(reflect.TypeOf(event))
		require.NoError(t, json.Unmarshal([]byte(want), back.Interface()))
		require.Equal(t, event, back.Elem().Interface())
	}
}

func TestAPayloadHasEveryFieldOnceAndMended(t *testing.T) {
	type embedding struct {
		gs1.Progress
		Own string `json:"extra"`
	}
	a, b := pipe(t, nil)
	stream := closing(t, gs1.NewSession(a, nil)).Stream(1)
	bad := map[string]glyph.Value{"k\xff": glyph.String("v\xff")}
	clashing := map[string]glyph.Value{"type": glyph.String("T"), "fields": {}, "extra": {}}
	for want, event := range map[string]gs1.Event{
		`Log{"k�"="v�" msg="�"}`:              gs1.Log{Msg: "\xff", Extra: bad},
		`T{"k�"="v�"}`:                        gs1.CustomEvent{Type: "T", Fields: bad},
		`T{extra=∅ fields=∅ type=T}`:          gs1.CustomEvent{Type: "T", Fields: clashing},
		`Log{extra=∅ fields=∅ type=T}`:        gs1.Log{Extra: clashing},
		`Progress{"k�"="v�" extra=x pct=0.0}`: embedding{gs1.Progress{Extra: bad}, "x"},
	} {
		require.NoError(t, stream.Emit(t.Context(), event))
		require.Equal(t, want, string(must(b.Recv(t.Context())).Payload))
	}
}
