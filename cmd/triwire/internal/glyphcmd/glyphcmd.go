// Package glyphcmd is "triwire glyph": it converts, hashes, patches and compares
// values in GLYPH, the language of GS1's payloads.
package glyphcmd

import (
	"encoding/hex"
	"os"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/gs1/glyph"
)

// New returns the group of commands.
func New() *cobra.Command {
	return cli.Group("glyph", "The language of GS1's payloads",
		canonCommand(),
		hashCommand(),
		jsonCommand(),
		patchCommand(),
		diffCommand(),
	)
}

// A resultFunc reads the files that args name, and returns what a command prints.
type resultFunc func(args []string) ([]byte, error)

// printResult returns the body of a command that checks its flags, and prints result and a newline.
func printResult(r *reader, result resultFunc) cli.RunFunc {
	return cli.Action(func(_ *cobra.Command, args []string) error {
		if err := r.checkUsage(args); err != nil {
			return err
		}
		text, err := result(args)
		if err != nil {
			return err
		}
		_, err = os.Stdout.Write(append(text, '\n'))
		return err
	})
}

// printValue is printResult for a command that reads one value, and prints it in some format.
func printValue(r *reader, format func(glyph.Value) ([]byte, error)) cli.RunFunc {
	return printResult(r, func(args []string) ([]byte, error) {
		value, err := r.readValue(args)
		if err != nil {
			return nil, err
		}
		return format(value)
	})
}

func canonCommand() *cobra.Command {
	r := new(reader)
	cmd := &cobra.Command{
		Use:     "canon [FILE]",
		Short:   "Print the canonical form, which is what is hashed",
		Example: `  echo '{"user":"alice","count":5}' | triwire glyph canon --json`,
		Args:    cobra.MaximumNArgs(1),
		RunE:    printValue(r, glyph.Value.Canonical),
	}
	r.addJSONFlags(cmd, "read JSON")
	r.addLimitFlags(cmd)
	return cmd
}

func hashCommand() *cobra.Command {
	r := new(reader)
	cmd := &cobra.Command{
		Use:     "hash [FILE]",
		Short:   "Print the state hash, which is a patch frame's base",
		Example: "  echo '{count=5 user=alice}' | triwire glyph hash",
		Args:    cobra.MaximumNArgs(1),
		RunE:    printValue(r, hashInHex),
	}
	r.addJSONFlags(cmd, "read JSON")
	r.addLimitFlags(cmd)
	return cmd
}

func hashInHex(value glyph.Value) ([]byte, error) {
	sum, err := value.Hash()
	if err != nil {
		return nil, err
	}
	return hex.AppendEncode(nil, sum[:]), nil
}

func jsonCommand() *cobra.Command {
	r := new(reader)
	cmd := &cobra.Command{
		Use:     "json [FILE]",
		Short:   "Turn GLYPH into JSON",
		Example: "  echo 'Item{id=2 tags=[a b]}' | triwire glyph json",
		Args:    cobra.MaximumNArgs(1),
		RunE:    printValue(r, glyph.Value.MarshalJSON),
	}
	r.addLimitFlags(cmd)
	return cmd
}

func patchCommand() *cobra.Command {
	r := new(reader)
	cmd := &cobra.Command{
		Use:   "patch STATE PATCH",
		Short: "Apply a patch, and print the new state",
		Long: `Prints the new state in the wire form, which loses nothing. A patch applies whole
or not at all, and one with @base only to that state. Either file may be -.`,
		Example: `  printf '@patch\n~ count +1\n@end' | triwire glyph patch state.glyph -`,
		Args:    cobra.ExactArgs(2),
		RunE: printResult(r, func(args []string) ([]byte, error) {
			return patchedState(r, args)
		}),
	}
	r.addJSONFlags(cmd, "read and print the state as JSON")
	r.addLimitFlags(cmd)
	return cmd
}

// patchedState returns the state of the first file, after the patch of the second.
func patchedState(r *reader, args []string) ([]byte, error) {
	state, err := r.readValue(args)
	if err != nil {
		return nil, err
	}
	state, err = r.applyPatch(state, args[1:])
	if err != nil {
		return nil, err
	}
	if r.json {
		return state.MarshalJSON()
	}
	return state.MarshalText()
}

type diffFlags struct {
	noBase  bool
	compact bool
}

func diffCommand() *cobra.Command {
	r := new(reader)
	var flags diffFlags
	cmd := &cobra.Command{
		Use:     "diff OLD NEW",
		Short:   "Print the patch from one state to another",
		Example: "  triwire glyph diff --json old.json new.json",
		Args:    cobra.ExactArgs(2),
		RunE: printResult(r, func(args []string) ([]byte, error) {
			return diff(r, args, flags)
		}),
	}
	r.addJSONFlags(cmd, "read JSON")
	r.addLimitFlags(cmd)
	cmd.Flags().BoolVar(&flags.noBase, "no-base", false, "leave out @base, so that the patch applies to other states than OLD")
	cmd.Flags().BoolVar(&flags.compact, "compact", false, "also append to strings and edit lists by index, which other implementations refuse")
	return cmd
}

// diff returns the patch from the state of the first file to that of the second.
func diff(r *reader, args []string, flags diffFlags) ([]byte, error) {
	from, err := r.readValue(args)
	if err != nil {
		return nil, err
	}
	to, err := r.readValue(args[1:])
	if err != nil {
		return nil, err
	}

	makePatch := glyph.Diff
	if flags.compact {
		makePatch = glyph.CompactDiff
	}
	patch := makePatch(from, to)
	if !flags.noBase {
		if err := patch.SetBase(from); err != nil {
			return nil, err
		}
	}
	return patch.MarshalText()
}
