package lazily

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// The check methods report what keeps a value from being encoded with a codec.
// The encoders and the Receiver rely on them, and so cannot fail half way.

const (
	maxKeyBytes    = 1024
	maxKeySegments = 32
)

// invalid makes the error of a check match ErrInvalid.
func invalid(err error) error {
	return fmt.Errorf("%w: %w", ErrInvalid, err)
}

func (m Message) check(c Codec) error {
	set := 0
	for _, isSet := range []bool{m.Snapshot != nil, m.Delta != nil, m.ResyncRequest != nil, m.OutboxAck != nil} {
		if isSet {
			set++
		}
	}
	switch {
	case set != 1:
		return fmt.Errorf("a Message needs exactly one field set, and has %d", set)
	case m.Snapshot != nil:
		return m.Snapshot.check(c)
	case m.Delta != nil:
		return m.Delta.check(c)
	}
	return nil
}

func (s *Snapshot) check(c Codec) error {
	for i := range s.Nodes {
		if err := s.Nodes[i].check(c); err != nil {
			return fmt.Errorf("node %d: %w", s.Nodes[i].ID, err)
		}
	}
	return nil
}

func (d *Delta) check(c Codec) error {
	for i := range d.Ops {
		op := &d.Ops[i]
		if op.Type.setsValue() && op.Node.Value.isInline() {
			continue // Most ops are like this and cannot be wrong, which saves two calls for each.
		}
		if err := op.check(c); err != nil {
			return fmt.Errorf("op %d: %w", i, err)
		}
	}
	return nil
}

func (op *Op) check(c Codec) error {
	switch {
	case !op.Type.valid():
		return fmt.Errorf("%v is not a type of op", op.Type)
	case op.Type == OpNodeAdd:
		return op.Node.check(c)
	case !op.Type.setsValue():
		return nil
	case op.Node.Value.Opaque:
		return fmt.Errorf("%v cannot carry an opaque value", op.Type)
	}
	return op.Node.Value.check(c)
}

func (n *Node) check(c Codec) error {
	if !utf8.ValidString(n.TypeTag) {
		return errors.New("the type tag is not UTF-8")
	}
	if n.Key != "" {
		if c == Binary {
			return errors.New("the binary codec cannot carry a key; postcard and json can")
		}
		if err := checkKey(n.Key); err != nil {
			return err
		}
	}
	return n.Value.check(c)
}

func checkKey(key string) error {
	switch {
	case len(key) > maxKeyBytes:
		return fmt.Errorf("the key has %d bytes, above the limit of %d", len(key), maxKeyBytes)
	case !utf8.ValidString(key):
		return errors.New("the key is not UTF-8")
	case hasEmptySegment(key):
		return errors.New("the key has an empty segment")
	case strings.Count(key, "/") >= maxKeySegments:
		return fmt.Errorf("the key has more than %d segments", maxKeySegments)
	}
	return nil
}

func hasEmptySegment(key string) bool {
	return key == "" || strings.HasPrefix(key, "/") || strings.HasSuffix(key, "/") || strings.Contains(key, "//")
}

func (v *Value) check(c Codec) error {
	if v.isInline() {
		return nil
	}
	if len(v.Payload) > 0 || (v.Blob != nil && v.Opaque) {
		return errors.New("the Value has more than one field set")
	}
	if v.Blob != nil {
		return v.Blob.check(c)
	}
	return nil
}

func (r *BlobRef) check(c Codec) error {
	known := int(r.Backend) < len(backendNames)
	carried := c == JSON || r.Backend == BackendShm
	if !known || !carried {
		return fmt.Errorf("the %v codec cannot carry the backend %v", c, r.Backend)
	}
	return nil
}
