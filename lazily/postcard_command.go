package lazily

import (
	"fmt"

	"github.com/triwire/triwire/lazily/internal/cursor"
)

// The family has no compact form of its command frames, so this one is ours. The fields are those of
// JSON, in the same order, with an empty string for null. The indexes leave the family room for more messages.
const (
	postcardSubmit   = 64
	postcardReceipts = 65

	// maxCommandListItems bounds the features of a submit, and the receipts of a frame.
	maxCommandListItems = 1024
)

func decodeCommandPostcard(b []byte, c Codec) (commandFrame, error) {
	var f commandFrame
	d := postcardDecoder{Cursor: cursor.Cursor{Buf: b}, codec: c, maxItems: maxCommandListItems}
	if d.uint() == postcardSubmit {
		f.submit = d.submit()
	} else {
		f.receipts = postcardList(&d, d.receipt)
	}
	if left := d.Remaining(); left > 0 {
		d.Fail(d.Pos, fmt.Sprintf("%d bytes follow the message", left))
	}

	if d.Failed() {
		return f, decodeError(c, d.Fault)
	}
	return f, nil
}

// submit reads a submit. One that is cut short has its ID only if it has its generation
// too, since an answer needs both.
func (d *postcardDecoder) submit() *submit {
	s := new(submit)
	start := d.Pos
	id := d.text()
	s.id = parseCommandID(&d.Cursor, start, id)
	s.causationID = string(d.text())
	s.source = string(d.text())
	s.target = string(d.text())
	s.namespace = string(d.text())
	s.name = string(d.text())
	s.generation = d.uint()
	if d.Failed() {
		return new(submit)
	}

	s.idempotencyKey = string(d.text())
	s.deadlineMillis = d.uint()
	s.dedupe = dedupePolicy(d.variant("dedupe policy", len(dedupeNames)))
	s.supersede = d.bool()
	s.cancelOnPreempt = d.bool()
	s.payloadType = string(d.text())
	s.payloadHash = string(d.text())
	d.value(&s.payload, variantBlob)
	s.requiredFeatures = postcardList(d, func(name *string) { *name = string(d.text()) })
	return s
}

func (d *postcardDecoder) receipt(r *receipt) {
	r.id = string(d.text())
	r.causationID = string(d.text())
	r.observer = string(d.text())
	r.generation = d.uint()
	r.outcome = outcome(d.variant("outcome", len(outcomeNames)))
	r.reason = string(d.text())
	r.payloadHash = string(d.text())
}

func (d *postcardDecoder) bool() bool { return d.variant("boolean", 2) == 1 }

func (f commandFrame) appendPostcard(b []byte) []byte {
	if f.submit != nil {
		b = append(b, postcardSubmit)
		return f.submit.appendPostcard(b)
	}
	b = appendVarints(b, postcardReceipts, uint64(len(f.receipts)))
	for i := range f.receipts {
		b = f.receipts[i].appendPostcard(b)
	}
	return b
}

func (s *submit) appendPostcard(b []byte) []byte {
	b = appendTexts(b, s.id, s.causationID, s.source, s.target, s.namespace, s.name)
	b = appendVarints(b, s.generation)
	b = appendTexts(b, s.idempotencyKey)
	b = appendVarints(b, s.deadlineMillis, uint64(s.dedupe))
	b = appendBool(b, s.supersede)
	b = appendBool(b, s.cancelOnPreempt)
	b = appendTexts(b, s.payloadType, s.payloadHash)
	b = s.payload.appendPostcard(b)
	b = appendVarints(b, uint64(len(s.requiredFeatures)))
	return appendTexts(b, s.requiredFeatures...)
}

func (r *receipt) appendPostcard(b []byte) []byte {
	b = appendTexts(b, r.id, r.causationID, r.observer)
	b = appendVarints(b, r.generation, uint64(r.outcome))
	return appendTexts(b, r.reason, r.payloadHash)
}

func appendTexts(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = appendSized(b, text)
	}
	return b
}

func appendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}
