package glyphcmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1/glyph"
)

// A glyphInput reads states and patches as people save them.
type glyphInput struct {
	json    bool
	maxSize bytesize.Size
	opts    glyph.Options
}

// read hands parse the file that args name first, without what an editor may have added.
func (in *glyphInput) read(args []string, parse func(text []byte) error) error {
	file, err := input.Open(args)
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(input.SavedText(file), int64(in.maxSize)+1))
	switch {
	case err != nil:
		return err
	case len(text) > int(in.maxSize):
		err = fmt.Errorf("it is larger than %s (--max-size)", &in.maxSize)
	default:
		err = input.CheckText(text)
	}
	if err == nil {
		err = parse(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")))
	}
	if err != nil && len(args) > 0 && args[0] != "-" {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	return err
}

func (in *glyphInput) value(args []string) (v glyph.Value, _ error) {
	parse, opts := glyph.Parse, in.opts
	if in.json {
		parse = glyph.ParseJSON
	}
	var example string
	var rounded int
	opts.OnRound = func(integer string) { example, rounded = integer, rounded+1 }
	err := in.read(args, func(text []byte) (err error) {
		v, err = parse(text, &opts)
		return err
	})
	if err == nil && rounded > 0 {
		cli.Warn("warning: rounded %d of the integers above 2^53, such as %.40s, as other implementations do; --exact keeps them", rounded, example)
	}
	return v, err
}

func (in *glyphInput) patched(state glyph.Value, args []string) (glyph.Value, error) {
	err := in.read(args, func(text []byte) error {
		if !bytes.Contains(text, []byte("\n")) { // a patch has two lines at least, so these end in CR alone
			text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
		}
		// The header has to be on the first line.
		blank := text[:len(text)-len(bytes.TrimLeft(text, " \t\n"))]
		patch, err := glyph.ParsePatch(text[bytes.LastIndexByte(blank, '\n')+1:], &in.opts)
		if err == nil {
			state, err = patch.Apply(state)
		}
		if fault, ok := errors.AsType[*glyph.Error](err); ok && fault.Line > 0 {
			fault.Line += bytes.Count(blank, []byte("\n"))
		}
		return err
	})
	return state, err
}
