package glyphcmd

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/input"
	"github.com/triwire/triwire/gs1/glyph"
)

// A reader reads states and patches as people save them. Its fields are flags.
type reader struct {
	json      bool
	exact     bool
	maxDepth  int
	maxValues int
	maxSize   bytesize.Size
}

func (r *reader) addJSONFlags(cmd *cobra.Command, jsonHelp string) {
	flags := cmd.Flags()
	flags.BoolVar(&r.json, "json", false, jsonHelp)
	flags.BoolVar(&r.exact, "exact", false, "keep JSON integers above 2^53, which other implementations round")
}

func (r *reader) addLimitFlags(cmd *cobra.Command) {
	r.maxSize = 256 * bytesize.MiB
	flags := cmd.Flags()
	flags.IntVar(&r.maxDepth, "max-depth", 128, "the deepest nesting")
	flags.IntVar(&r.maxValues, "max-values", 8<<20, "the most values in one input")
	flags.Var(&r.maxSize, "max-size", "the largest input")
}

func (r *reader) checkUsage(args []string) error {
	if r.maxDepth < 1 || r.maxValues < 1 {
		return cli.UsageError("--max-depth and --max-values have to be at least 1")
	}
	if r.exact && !r.json {
		return cli.UsageError("--exact goes with --json: GLYPH integers are always exact")
	}
	bothAreStdin := len(args) == 2 && input.IsStdin(args) && input.IsStdin(args[1:])
	if bothAreStdin {
		return cli.UsageError("only one of the files can be standard input")
	}
	return nil
}

func (r *reader) options() *glyph.Options {
	return &glyph.Options{
		ExactIntegers: r.exact,
		MaxDepth:      r.maxDepth,
		MaxValues:     r.maxValues,
		MaxTableBytes: int(r.maxSize),
	}
}

// readText returns the text of the file that args name first, without what an editor may have added.
func (r *reader) readText(args []string) ([]byte, error) {
	file, err := input.Open(args)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	text, err := io.ReadAll(io.LimitReader(input.SavedText(file), int64(r.maxSize)+1))
	if err != nil {
		return nil, err
	}
	if len(text) > int(r.maxSize) {
		return nil, inFile(args, fmt.Errorf("it is larger than %s (--max-size)", &r.maxSize))
	}
	if err := input.CheckText(text); err != nil {
		return nil, inFile(args, err)
	}
	return bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), nil
}

// inFile adds to err the name of the file that args name first, unless that is standard input.
func inFile(args []string, err error) error {
	if input.IsStdin(args) {
		return err
	}
	return fmt.Errorf("%s: %w", args[0], err)
}

// readValue parses the file that args name first, and warns if that rounded any integers.
func (r *reader) readValue(args []string) (glyph.Value, error) {
	text, err := r.readText(args)
	if err != nil {
		return glyph.Value{}, err
	}

	var rounded int
	var lastRounded string
	opts := r.options()
	opts.OnRound = func(integer string) {
		rounded++
		lastRounded = integer
	}
	parse := glyph.Parse
	if r.json {
		parse = glyph.ParseJSON
	}
	value, err := parse(text, opts)
	if err != nil {
		return glyph.Value{}, inFile(args, err)
	}

	if rounded > 0 {
		cli.Warn("warning: rounded %d of the integers above 2^53, such as %.40s, as other implementations do; --exact keeps them",
			rounded, lastRounded)
	}
	return value, nil
}

// applyPatch returns state after the patch in the file that args name first.
func (r *reader) applyPatch(state glyph.Value, args []string) (glyph.Value, error) {
	text, err := r.readText(args)
	if err != nil {
		return glyph.Value{}, err
	}

	// A patch has two lines at least, so in a text without LF they end in CR alone.
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	// The parser wants the header on the first line.
	text, blankLines := cutBlankLines(text)

	patch, err := glyph.ParsePatch(text, r.options())
	if err == nil {
		state, err = patch.Apply(state)
	}
	if err != nil {
		if fault, ok := errors.AsType[*glyph.Error](err); ok && fault.Line > 0 {
			fault.Line += blankLines
		}
		return glyph.Value{}, inFile(args, err)
	}
	return state, nil
}

// cutBlankLines returns text without the blank lines at its start, and how many those were.
func cutBlankLines(text []byte) (rest []byte, count int) {
	for {
		line, after, found := bytes.Cut(text, []byte("\n"))
		isBlank := len(bytes.Trim(line, " \t")) == 0
		if !found || !isBlank {
			return text, count
		}
		text = after
		count++
	}
}
