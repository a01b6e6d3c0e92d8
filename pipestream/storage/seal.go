package storage

import (
	"bytes"
	"context"
	"encoding/base64"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

const (
	keySealed   = "sealed-header"
	sealVersion = 1
	// sealBlock hides the lengths of the fields.
	sealBlock = 256
)

// SealHeader returns h with its content type, data layer, document ID and metadata
// encrypted into one entry of metadata, which only a holder of the keys can read.
// The owner and the policy stay, since processors act on them.
func (v *Vault) SealHeader(ctx context.Context, h pipestream.Header) (pipestream.Header, error) {
	fields, err := proto.Marshal(&ext.HeaderFields{ContentType: &h.ContentType, Layer: new(uint32(h.Layer)), DocId: &h.DocID, Metadata: h.Metadata})
	if err != nil {
		return pipestream.Header{}, err
	}
	fields = append(append(fields, 1), make([]byte, sealBlock-1-len(fields)%sealBlock)...)
	m := &ext.SealedHeader{Version: new(uint32(sealVersion))}
	var ciphertext io.Reader
	if ciphertext, m.Encryption, err = v.encrypt(ctx, bytes.NewReader(fields)); err == nil {
		m.Ciphertext, err = io.ReadAll(ciphertext)
	}
	if err != nil {
		return pipestream.Header{}, err
	}
	sealed, err := proto.Marshal(m)
	return pipestream.Header{
		ContentType: "application/octet-stream", Owner: h.Owner, Policy: h.Policy,
		Metadata: map[string]string{keySealed: base64.StdEncoding.EncodeToString(sealed)},
	}, err
}

// OpenHeader is the reverse of [Vault.SealHeader]. A header that is not sealed is returned as it is.
func (v *Vault) OpenHeader(ctx context.Context, h pipestream.Header) (pipestream.Header, error) {
	text, ok := h.Metadata[keySealed]
	if !ok {
		return h, nil
	}
	var m ext.SealedHeader
	sealed, err := base64.StdEncoding.DecodeString(text)
	if err != nil || proto.Unmarshal(sealed, &m) != nil {
		return pipestream.Header{}, invalid("the sealed header is malformed")
	}
	if m.GetVersion() != sealVersion {
		return pipestream.Header{}, invalid("the sealed header has version %d, and only %d is supported", m.GetVersion(), sealVersion)
	}
	plain, err := v.decrypt(ctx, bytes.NewReader(m.Ciphertext), m.Encryption, &expectation{size: -1})
	if err != nil {
		return pipestream.Header{}, err
	}
	padded, err := io.ReadAll(plain)
	if err != nil {
		return pipestream.Header{}, err
	}
	var fields ext.HeaderFields
	if proto.Unmarshal(bytes.TrimSuffix(bytes.TrimRight(padded, "\x00"), []byte{1}), &fields) != nil {
		return pipestream.Header{}, invalid("what is sealed is not a header")
	}
	h.ContentType, h.Layer, h.DocID, h.Metadata = fields.GetContentType(), pipestream.DataLayer(fields.GetLayer()), fields.GetDocId(), fields.Metadata
	return h, nil
}
