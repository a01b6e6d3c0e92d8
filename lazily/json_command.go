package lazily

import (
	"strconv"

	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// The first two of commandKindNames are decoded, and the rest are skipped.
const (
	jsonSubmit = iota
	jsonReceipts
)

var (
	commandKindNames = []string{"CommandSubmit", "CausalReceipts", "CommandCancel", "CommandEvents", "CommandProjection"}

	submitShape = jsonwire.NewShape(
		"command_id", "causation_id", "source", "target", "namespace", "name", "authority_generation",
		"idempotency_key", "deadline_ms", "policy", "payload_type", "payload_hash", "payload", "required_features",
	).Closed()
	policyShape   = jsonwire.NewShape("dedupe", "supersede", "cancel_on_preempt").Closed()
	receiptsShape = jsonwire.NewShape("receipts").Closed()
	receiptShape  = jsonwire.NewShape(
		"receipt_id", "causation_id", "observer", "generation", "outcome", "reason", "payload_hash",
	).Closed()
)

func isCommandJSON(b []byte) bool {
	s := jsonwire.NewScanner(b)
	s.Expect('{')
	name := s.ReadString()
	for _, kind := range commandKindNames {
		if kind == string(name) {
			return true
		}
	}
	return false
}

func decodeCommandJSON(b []byte) (commandFrame, error) {
	var f commandFrame
	d := jsonDecoder{Scanner: jsonwire.NewScanner(b)}
	switch d.OpenVariant("kind of message", commandKindNames) {
	case jsonSubmit:
		f.submit = d.submit()
	case jsonReceipts:
		obj := d.OpenObject(receiptsShape)
		for d.NextField(&obj) {
			f.receipts = jsonwire.ReadList(&d.Scanner, d.receipt)
		}
	default:
		d.Skip()
	}
	d.Expect('}')
	d.ExpectEnd()

	if d.Failed() {
		return f, decodeError(JSON, d.Fault)
	}
	return f, nil
}

// submit reads a submit. One that is cut short has its ID only if it has its generation
// too, since an answer needs both.
func (d *jsonDecoder) submit() *submit {
	s := new(submit)
	hasGeneration := false
	obj := d.OpenObject(submitShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "command_id":
			start := d.Pos
			text := d.ReadString()
			s.id = parseCommandID(&d.Cursor, start, text)
		case "causation_id":
			s.causationID = d.text()
		case "source":
			s.source = d.text()
		case "target":
			s.target = d.text()
		case "namespace":
			s.namespace = d.text()
		case "name":
			s.name = d.text()
		case "authority_generation":
			s.generation = d.ReadUint()
			hasGeneration = d.Remaining() > 0
		case "idempotency_key":
			s.idempotencyKey = d.text()
		case "deadline_ms":
			s.deadlineMillis = d.ReadUint()
		case "policy":
			d.policy(s)
		case "payload_type":
			s.payloadType = d.text()
		case "payload_hash":
			s.payloadHash = d.text()
		case "payload":
			s.payload = d.value(payloadVariants)
		case "required_features":
			s.requiredFeatures = jsonwire.ReadList(&d.Scanner, func(name *string) { *name = d.text() })
		}
	}
	if !hasGeneration {
		s.id = ""
	}
	return s
}

func (d *jsonDecoder) policy(s *submit) {
	obj := d.OpenObject(policyShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "dedupe":
			s.dedupe = dedupePolicy(d.ReadEnum("dedupe policy", dedupeNames))
		case "supersede":
			s.supersede = d.ReadBool()
		case "cancel_on_preempt":
			s.cancelOnPreempt = d.ReadBool()
		}
	}
}

func (d *jsonDecoder) receipt(r *receipt) {
	obj := d.OpenObject(receiptShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "receipt_id":
			r.id = d.text()
		case "causation_id":
			r.causationID = d.text()
		case "observer":
			r.observer = d.text()
		case "generation":
			r.generation = d.ReadUint()
		case "outcome":
			r.outcome = outcome(d.ReadEnum("outcome", outcomeNames))
		case "reason":
			r.reason = d.optionalText()
		case "payload_hash":
			r.payloadHash = d.optionalText()
		}
	}
}

func (d *jsonDecoder) text() string { return string(d.ReadString()) }

// optionalText reads a string, and returns "" for null.
func (d *jsonDecoder) optionalText() string {
	if d.AcceptNull() {
		return ""
	}
	return d.text()
}

func (f commandFrame) appendJSON(b []byte) []byte {
	if f.submit != nil {
		b = append(b, `{"CommandSubmit":`...)
		b = f.submit.appendJSON(b)
		return append(b, '}')
	}
	b = append(b, `{"CausalReceipts":{"receipts":`...)
	b = jsonwire.AppendList(b, f.receipts, (*receipt).appendJSON)
	return append(b, "}}"...)
}

func (s *submit) appendJSON(b []byte) []byte {
	b = appendTextField(b, `{"command_id":`, s.id)
	b = appendTextField(b, `,"causation_id":`, s.causationID)
	b = appendTextField(b, `,"source":`, s.source)
	b = appendTextField(b, `,"target":`, s.target)
	b = appendTextField(b, `,"namespace":`, s.namespace)
	b = appendTextField(b, `,"name":`, s.name)
	b = appendUintField(b, `,"authority_generation":`, s.generation)
	b = appendTextField(b, `,"idempotency_key":`, s.idempotencyKey)
	b = appendUintField(b, `,"deadline_ms":`, s.deadlineMillis)

	b = appendTextField(b, `,"policy":{"dedupe":`, dedupeNames[s.dedupe])
	b = append(b, `,"supersede":`...)
	b = strconv.AppendBool(b, s.supersede)
	b = append(b, `,"cancel_on_preempt":`...)
	b = strconv.AppendBool(b, s.cancelOnPreempt)
	b = append(b, '}')

	b = appendTextField(b, `,"payload_type":`, s.payloadType)
	b = appendTextField(b, `,"payload_hash":`, s.payloadHash)
	b = append(b, `,"payload":`...)
	b = s.payload.appendVariant(b, `{"Inline":`)
	b = append(b, `,"required_features":`...)
	b = jsonwire.AppendList(b, s.requiredFeatures, func(name *string, b []byte) []byte {
		return jsonwire.AppendString(b, *name)
	})
	return append(b, '}')
}

func (r *receipt) appendJSON(b []byte) []byte {
	b = appendTextField(b, `{"receipt_id":`, r.id)
	b = appendTextField(b, `,"causation_id":`, r.causationID)
	b = appendTextField(b, `,"observer":`, r.observer)
	b = appendUintField(b, `,"generation":`, r.generation)
	b = appendTextField(b, `,"outcome":`, outcomeNames[r.outcome])
	b = appendOptionalTextField(b, `,"reason":`, r.reason)
	b = appendOptionalTextField(b, `,"payload_hash":`, r.payloadHash)
	return append(b, '}')
}

// appendTextField appends prefix, which ends with the name of a field, and then text.
func appendTextField(b []byte, prefix, text string) []byte {
	b = append(b, prefix...)
	return jsonwire.AppendString(b, text)
}

// appendOptionalTextField is appendTextField with null for an empty text.
func appendOptionalTextField(b []byte, prefix, text string) []byte {
	if text != "" {
		return appendTextField(b, prefix, text)
	}
	b = append(b, prefix...)
	return append(b, "null"...)
}
