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
	// keySealed is the entry of metadata that holds a sealed header, in base64.
	keySealed   = "sealed-header"
	sealVersion = 1

	// To hide their lengths, the fields are padded to a multiple of padMultiple bytes, with padMarker and then zeros.
	padMultiple = 256
	padMarker   = 1
)

// SealHeader returns h with its content type, data layer, document ID and metadata
// encrypted into one entry of metadata, which only a holder of the keys can read.
// The owner and the policy stay, since processors act on them.
func (v *Vault) SealHeader(ctx context.Context, h pipestream.Header) (pipestream.Header, error) {
	fields, err := proto.Marshal(&ext.HeaderFields{
		ContentType: &h.ContentType,
		Layer:       new(uint32(h.Layer)),
		DocId:       &h.DocID,
		Metadata:    h.Metadata,
	})
	if err != nil {
		return pipestream.Header{}, err
	}
	sealed, err := v.seal(ctx, fields)
	if err != nil {
		return pipestream.Header{}, err
	}
	return pipestream.Header{
		ContentType: "application/octet-stream",
		Owner:       h.Owner,
		Policy:      h.Policy,
		Metadata:    map[string]string{keySealed: sealed},
	}, nil
}

// OpenHeader is the reverse of [Vault.SealHeader]. A header that is not sealed is returned as it is.
func (v *Vault) OpenHeader(ctx context.Context, h pipestream.Header) (pipestream.Header, error) {
	sealed, ok := h.Metadata[keySealed]
	if !ok {
		return h, nil
	}
	encoded, err := v.unseal(ctx, sealed)
	if err != nil {
		return pipestream.Header{}, err
	}
	var fields ext.HeaderFields
	if err := proto.Unmarshal(encoded, &fields); err != nil {
		return pipestream.Header{}, invalid("what is sealed is not a header")
	}

	h.ContentType = fields.GetContentType()
	h.Layer = pipestream.DataLayer(fields.GetLayer())
	h.DocID = fields.GetDocId()
	h.Metadata = fields.Metadata
	return h, nil
}

// seal pads and encrypts a header's encoded fields, and returns the text that goes under keySealed.
func (v *Vault) seal(ctx context.Context, fields []byte) (string, error) {
	encrypted, encryption, err := v.encrypt(ctx, bytes.NewReader(pad(fields)))
	if err != nil {
		return "", err
	}
	ciphertext, err := io.ReadAll(encrypted)
	if err != nil {
		return "", err
	}
	encoded, err := proto.Marshal(&ext.SealedHeader{
		Version:    new(uint32(sealVersion)),
		Encryption: encryption,
		Ciphertext: ciphertext,
	})
	if err != nil {
		return "", err
	}
	return base64.StdEncoding.EncodeToString(encoded), nil
}

// unseal is the reverse of seal.
func (v *Vault) unseal(ctx context.Context, text string) ([]byte, error) {
	encoded, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, invalid("the sealed header is malformed")
	}
	var sealed ext.SealedHeader
	if err := proto.Unmarshal(encoded, &sealed); err != nil {
		return nil, invalid("the sealed header is malformed")
	}
	if sealed.GetVersion() != sealVersion {
		return nil, invalid("the sealed header has version %d, and only %d is supported", sealed.GetVersion(), sealVersion)
	}

	plain, err := v.decrypt(ctx, bytes.NewReader(sealed.Ciphertext), sealed.Encryption, &expectation{size: unknownSize})
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	padded, err := io.ReadAll(plain)
	if err != nil {
		return nil, err
	}
	return unpad(padded), nil
}

func pad(fields []byte) []byte {
	zeros := padMultiple - 1 - len(fields)%padMultiple
	fields = append(fields, padMarker)
	return append(fields, make([]byte, zeros)...)
}

func unpad(padded []byte) []byte {
	marked := bytes.TrimRight(padded, "\x00")
	return bytes.TrimSuffix(marked, []byte{padMarker})
}
