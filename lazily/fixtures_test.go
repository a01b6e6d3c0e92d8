package lazily_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
)

// A fixture is in the format that the specification gives for its six.
type fixture struct {
	Kind       string
	Version    int `json:"protocol_version"`
	Assertions map[string]json.RawMessage
	Wire       json.RawMessage
}

func TestConformanceFixtures(t *testing.T) {
	require.Equal(t, 6, vectors.Files(t, vectors.Testdata(t, "lazily/*.json"), testFixture))
	for _, pattern := range []string{"snapshot_*.json", "delta_*.json"} {
		vectors.Files(t, vectors.Path(t, "lazily/upstream/"+pattern), testFixture)
	}
}

func testFixture(t *testing.T, f fixture) {
	m := roundTrip(t, f.Wire)
	require.Equal(t, 1, f.Version)
	require.Equal(t, f.Kind == "Snapshot", m.Snapshot != nil)
	require.NotEmpty(t, f.Assertions)
	known := facts(t, m)
	for name, want := range f.Assertions {
		require.Equal(t, strings.Trim(string(want), `"`), fmt.Sprint(known[name]), name)
	}
}

func roundTrip(t *testing.T, wire []byte) lazily.Message {
	m := decode(t, string(wire))
	var compact bytes.Buffer
	require.NoError(t, json.Compact(&compact, wire))
	require.Equal(t, compact.String(), encode(t, lazily.JSON, m))
	return m
}

// facts answers every assertion that a fixture can make about m.
func facts(t *testing.T, m lazily.Message) map[string]any {
	f := map[string]any{}
	value := func(v lazily.Value, key, inline string) {
		f[key] = inline
		if r := v.Blob; r != nil {
			f[key], f["first_op_payload_backend"] = "SharedBlob", r.Backend
			f["blob_offset"], f["blob_len"], f["blob_epoch"] = r.Offset, r.Len, r.Epoch
		}
	}
	if s := m.Snapshot; s != nil {
		f["epoch"], f["node_count"], f["edge_count"], f["root_count"] = s.Epoch, len(s.Nodes), len(s.Edges), len(s.Roots)
		f["first_node_type_tag"], f["has_opaque_node"] = s.Nodes[0].TypeTag, false
		value(s.Nodes[0].Value, "first_node_state_kind", "Payload")
		for _, n := range s.Nodes {
			if n.Value.Opaque {
				f["has_opaque_node"], f["opaque_node_id"] = true, n.ID
			}
		}
		return f
	}
	d := m.Delta
	f["base_epoch"], f["epoch"], f["op_count"] = d.BaseEpoch, d.Epoch, len(d.Ops)
	f["is_sequential"] = apply(t, receiverAt(t, d.BaseEpoch, nil), m).Applied
	f["resync_after_epoch_10"] = apply(t, receiverAt(t, 10, nil), m).Reply != nil
	types := map[lazily.OpType]bool{}
	for _, op := range d.Ops {
		types[op.Type] = true
	}
	f["has_all_op_variants"] = len(types) == 7
	if len(d.Ops) > 0 {
		f["first_op_kind"] = d.Ops[0].Type
		value(d.Ops[0].Node.Value, "first_op_payload_kind", "Inline")
	}
	return f
}

type codecScenario struct {
	Name, Codec, Variant, Outcome string
	Wire                          json.RawMessage
	WireJSON                      string `json:"wire_json"`
	Expect                        struct {
		Token   string `json:"error_names_token"`
		Backend string `json:"decoded_backend"`
		Key     string `json:"decoded_key"`
		NodeID  string `json:"node_id_decimal"`
	}
}

func TestConformanceUpstreamCodec(t *testing.T) {
	vectors.Upstream(t, "lazily/upstream/codec/*.json", func(t *testing.T, f struct{ Scenarios []codecScenario }) {
		for _, s := range f.Scenarios {
			if s.WireJSON != "" || s.Wire != nil && s.Codec != "msgpack" {
				t.Run(s.Name, s.run)
			}
		}
	})
}

func (s codecScenario) run(t *testing.T) {
	m, err := lazily.JSON.Decode(append([]byte(s.WireJSON), s.Wire...))
	switch {
	case s.Variant == "CrdtSync":
		require.ErrorIs(t, err, lazily.ErrUnsupportedKind)
		return
	case s.Outcome == "reject":
		require.ErrorIs(t, err, lazily.ErrInvalid)
		require.ErrorContains(t, err, s.Expect.Token)
		return
	case s.Wire != nil:
		roundTrip(t, s.Wire)
		return
	}
	require.NoError(t, err)
	var n lazily.Node
	if m.Snapshot != nil {
		n = m.Snapshot.Nodes[0]
	} else {
		n = m.Delta.Ops[0].Node
	}
	text := encode(t, lazily.JSON, m)
	require.Equal(t, s.Expect.Key, n.Key)
	require.Equal(t, n.Key != "", strings.Contains(text, `"key"`))
	if s.Expect.NodeID != "" {
		require.Equal(t, s.Expect.NodeID, fmt.Sprint(n.ID))
	}
	if s.Expect.Backend != "" {
		require.Equal(t, s.Expect.Backend, n.Value.Blob.Backend.String())
		require.Equal(t, s.Expect.Backend != "shm", strings.Contains(text, `"backend"`))
	}
}
