package lazilycmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/lazily"
)

// readMessage decodes all of r, which may have up to limit bytes, as one message.
// JSON may be in any form that an editor saves, and its faults name their line.
func readMessage(r io.Reader, codec lazily.Codec, limit int64) (lazily.Message, error) {
	isText := codec == lazily.JSON
	if isText {
		r = input.SavedText(r)
	}
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return lazily.Message{}, err
	}
	if int64(len(data)) > limit {
		return lazily.Message{}, fmt.Errorf("the message is above the limit of %d bytes (--max-frame)", limit)
	}
	if !isText {
		return codec.Decode(data)
	}

	if err := input.CheckText(data); err != nil {
		return lazily.Message{}, err
	}
	message, err := codec.Decode(data)
	if fault, ok := errors.AsType[*lazily.DecodeError](err); ok {
		line := 1 + bytes.Count(data[:fault.Offset], []byte("\n"))
		return lazily.Message{}, fmt.Errorf("line %d: %w", line, err)
	}
	return message, err
}

// writeMessage encodes a message to w. JSON ends in a newline.
func writeMessage(w io.Writer, codec lazily.Codec, message lazily.Message) error {
	data, err := codec.Append(nil, message)
	if err != nil {
		return err
	}
	if codec == lazily.JSON {
		data = append(data, '\n')
	}
	_, err = w.Write(data)
	return err
}
