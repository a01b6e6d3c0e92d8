package lazily

import (
	"fmt"

	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// The methods here give each type its wire form under encoding/json. They are as
// strict as [JSON], so null is an error too. encoding/json escapes a few more
// characters in strings, which changes the bytes but not the value.

// A jsonValue is a message, or a part of one that has to be checked before it is encoded.
type jsonValue interface {
	check(Codec) error
	appendJSON([]byte) []byte
}

func marshal(v jsonValue) ([]byte, error) {
	if err := v.check(JSON); err != nil {
		return nil, invalid(err)
	}
	return v.appendJSON(nil), nil
}

// unmarshal decodes b into dst, which it leaves unchanged on an error.
func unmarshal[T any](dst *T, b []byte, read func(*jsonDecoder) T) error {
	v, err := decodeJSON(b, read)
	if err != nil {
		return err
	}
	*dst = v
	return nil
}

// MarshalJSON implements json.Marshaler.
func (m Message) MarshalJSON() ([]byte, error) { return marshal(m) }

// UnmarshalJSON implements json.Unmarshaler.
func (m *Message) UnmarshalJSON(b []byte) error { return unmarshal(m, b, (*jsonDecoder).message) }

// MarshalJSON implements json.Marshaler.
func (s Snapshot) MarshalJSON() ([]byte, error) { return marshal(&s) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *Snapshot) UnmarshalJSON(b []byte) error { return unmarshal(s, b, (*jsonDecoder).snapshot) }

// MarshalJSON implements json.Marshaler.
func (d Delta) MarshalJSON() ([]byte, error) { return marshal(&d) }

// UnmarshalJSON implements json.Unmarshaler.
func (d *Delta) UnmarshalJSON(b []byte) error { return unmarshal(d, b, (*jsonDecoder).delta) }

// MarshalJSON implements json.Marshaler.
func (op Op) MarshalJSON() ([]byte, error) { return marshal(&op) }

// UnmarshalJSON implements json.Unmarshaler.
func (op *Op) UnmarshalJSON(b []byte) error { return unmarshal(op, b, (*jsonDecoder).op) }

// MarshalJSON implements json.Marshaler.
func (n Node) MarshalJSON() ([]byte, error) { return marshal(&n) }

// UnmarshalJSON implements json.Unmarshaler.
func (n *Node) UnmarshalJSON(b []byte) error { return unmarshal(n, b, (*jsonDecoder).node) }

// MarshalJSON implements json.Marshaler.
func (e Edge) MarshalJSON() ([]byte, error) { return e.appendJSON(nil), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (e *Edge) UnmarshalJSON(b []byte) error { return unmarshal(e, b, (*jsonDecoder).edge) }

// MarshalJSON implements json.Marshaler.
func (v Value) MarshalJSON() ([]byte, error) { return marshal(&v) }

// UnmarshalJSON implements json.Unmarshaler.
func (v *Value) UnmarshalJSON(b []byte) error { return unmarshal(v, b, (*jsonDecoder).state) }

// MarshalJSON implements json.Marshaler.
func (r BlobRef) MarshalJSON() ([]byte, error) { return marshal(&r) }

// UnmarshalJSON implements json.Unmarshaler.
func (r *BlobRef) UnmarshalJSON(b []byte) error { return unmarshal(r, b, (*jsonDecoder).blobRef) }

// MarshalJSON implements json.Marshaler.
func (op RemoteOp) MarshalJSON() ([]byte, error) {
	kind, err := op.Kind.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, `{"kind":%s,"node":%d}`, kind, op.Node), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (op *RemoteOp) UnmarshalJSON(b []byte) error { return unmarshal(op, b, (*jsonDecoder).remoteOp) }

// MarshalJSON implements json.Marshaler.
func (k OpKind) MarshalJSON() ([]byte, error) {
	if k >= opKinds {
		return nil, invalid(fmt.Errorf("%v is not a kind of access", k))
	}
	return jsonwire.AppendString(nil, k.String()), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (k *OpKind) UnmarshalJSON(b []byte) error { return unmarshal(k, b, (*jsonDecoder).opKind) }
