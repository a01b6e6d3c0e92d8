package lazily

import (
	"bytes"
	"errors"
	"unicode/utf8"

	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// The payload of an edit command is JSON in every codec, so that a page can make it:
//
//	[{"key":"orders/7","value":"new text","old":[1,2,3]}, {"node":5,"type_tag":"bool","value":[1]}]
//
// A value is an array of bytes, or a string for its UTF-8. A misspelled "old" must not make
// an edit unconditional, so no other field is allowed.
var editShape = jsonwire.NewShape("value").WithOptional("key", "node", "type_tag", "old").Closed()

// encodeEdits returns the payload of an edit command, or an error that matches ErrInvalid.
func encodeEdits(edits []Edit) ([]byte, error) {
	for _, e := range edits {
		if err := e.check(); err != nil {
			return nil, e.explain(invalid(err))
		}
	}
	return jsonwire.AppendList(nil, edits, appendEdit), nil
}

func (e Edit) check() error {
	isInline := e.Value.isInline() && (e.Old == nil || e.Old.isInline())
	if !isInline {
		return errors.New("the values of an edit have to be inline")
	}
	names := Node{Key: e.Key, TypeTag: e.TypeTag}
	return names.check(JSON)
}

func appendEdit(e *Edit, b []byte) []byte {
	b = append(b, `{"value":`...)
	b = appendTextOrBytes(b, e.Value.Payload)
	if e.Key != "" {
		b = appendTextField(b, `,"key":`, e.Key)
	} else {
		b = appendUintField(b, `,"node":`, e.ID)
	}
	if e.TypeTag != "" {
		b = appendTextField(b, `,"type_tag":`, e.TypeTag)
	}
	if e.Old != nil {
		b = append(b, `,"old":`...)
		b = appendTextOrBytes(b, e.Old.Payload)
	}
	return append(b, '}')
}

// appendTextOrBytes appends a string for text, and an array for bytes that a string would spell at greater length.
func appendTextOrBytes(b, value []byte) []byte {
	if utf8.Valid(value) && bytes.IndexByte(value, 0) < 0 {
		return jsonwire.AppendString(b, string(value))
	}
	return jsonwire.AppendBytes(b, value)
}

func decodeEdits(payload []byte) ([]Edit, error) {
	return decodeJSON(payload, func(d *jsonDecoder) []Edit {
		return jsonwire.ReadList(&d.Scanner, d.edit)
	})
}

func (d *jsonDecoder) edit(e *Edit) {
	start := d.Pos
	hasID := false
	obj := d.OpenObject(editShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "value":
			e.Value = d.textOrBytes()
		case "key":
			e.Key = d.optionalKey()
		case "node":
			e.ID = d.nodeID()
			hasID = true
		case "type_tag":
			e.TypeTag = d.tags.intern(d.ReadString())
		case "old":
			e.Old = new(d.textOrBytes())
		}
	}
	if hasKey := e.Key != ""; hasKey == hasID {
		d.Fail(start, `an edit needs either "key" or "node"`)
	}
}

func (d *jsonDecoder) textOrBytes() Value {
	if d.Peek() == '"' {
		return Payload(bytes.Clone(d.ReadString()))
	}
	return Payload(d.ReadBytes())
}
