package glyphcmd

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/gs1/glyph"
)

func New() *cobra.Command {
	return cli.Group("glyph", "The language of GS1's payloads", canonCommand(), hashCommand(), jsonCommand(), patchCommand(), diffCommand())
}

// glyphCommand completes cmd, whose result is printed with a newline.
func glyphCommand(cmd *cobra.Command, jsonHelp string, result func(in *glyphInput, args []string) ([]byte, error)) *cobra.Command {
	in := &glyphInput{maxSize: 256 << 20}
	cmd.RunE = cli.Action(func(_ *cobra.Command, args []string) error {
		switch {
		case in.opts.MaxDepth < 1 || in.opts.MaxValues < 1:
			return cli.UsageError("--max-depth and --max-values have to be at least 1")
		case in.opts.ExactIntegers && !in.json:
			return cli.UsageError("--exact goes with --json: GLYPH integers are always exact")
		case len(args) == 2 && args[0] == "-" && args[1] == "-":
			return cli.UsageError("only one of the files can be standard input")
		}
		in.opts.MaxTableBytes = int(in.maxSize)
		text, err := result(in, args)
		if err == nil {
			_, err = os.Stdout.Write(append(text, '\n'))
		}
		return err
	})
	if jsonHelp != "" {
		cmd.Flags().BoolVar(&in.json, "json", false, jsonHelp)
		cmd.Flags().BoolVar(&in.opts.ExactIntegers, "exact", false, "keep JSON integers above 2^53, which other implementations round")
	}
	cmd.Flags().IntVar(&in.opts.MaxDepth, "max-depth", 128, "the deepest nesting")
	cmd.Flags().IntVar(&in.opts.MaxValues, "max-values", 8<<20, "the most values in one input")
	cmd.Flags().Var(&in.maxSize, "max-size", "the largest input")
	return cmd
}

// ofValue makes the result of a command that reads one value.
func ofValue(result func(glyph.Value) ([]byte, error)) func(*glyphInput, []string) ([]byte, error) {
	return func(in *glyphInput, args []string) ([]byte, error) {
		v, err := in.value(args)
		if err != nil {
			return nil, err
		}
		return result(v)
	}
}

func canonCommand() *cobra.Command {
	return glyphCommand(&cobra.Command{
		Use: "canon [FILE]", Short: "Print the canonical form, which is what is hashed", Args: cobra.MaximumNArgs(1),
		Example: `  echo '{"user":"alice","count":5}' | triwire glyph canon --json`,
	}, "read JSON", ofValue(glyph.Value.Canonical))
}

func hashCommand() *cobra.Command {
	return glyphCommand(&cobra.Command{
		Use: "hash [FILE]", Short: "Print the state hash, which is a patch frame's base", Args: cobra.MaximumNArgs(1),
		Example: "  echo '{count=5 user=alice}' | triwire glyph hash",
	}, "read JSON", ofValue(func(v glyph.Value) ([]byte, error) {
		sum, err := v.Hash()
		return fmt.Appendf(nil, "%x", sum), err
	}))
}

func jsonCommand() *cobra.Command {
	return glyphCommand(&cobra.Command{
		Use: "json [FILE]", Short: "Turn GLYPH into JSON", Args: cobra.MaximumNArgs(1),
		Example: "  echo 'Item{id=2 tags=[a b]}' | triwire glyph json",
	}, "", ofValue(glyph.Value.MarshalJSON))
}

func patchCommand() *cobra.Command {
	return glyphCommand(&cobra.Command{
		Use: "patch STATE PATCH", Short: "Apply a patch, and print the new state", Args: cobra.ExactArgs(2),
		Long:    "Prints the new state in the wire form, which loses nothing. A patch applies whole\nor not at all, and one with @base only to that state. Either file may be -.",
		Example: `  printf '@patch\n~ count +1\n@end' | triwire glyph patch state.glyph -`,
	}, "read and print the state as JSON", func(in *glyphInput, args []string) ([]byte, error) {
		state, err := in.value(args)
		if err != nil {
			return nil, err
		}
		if state, err = in.patched(state, args[1:]); err != nil {
			return nil, err
		}
		if in.json {
			return state.MarshalJSON()
		}
		return state.MarshalText()
	})
}

func diffCommand() *cobra.Command {
	var anyBase bool
	cmd := glyphCommand(&cobra.Command{
		Use: "diff OLD NEW", Short: "Print the patch from one state to another", Args: cobra.ExactArgs(2),
		Example: "  triwire glyph diff --json old.json new.json",
	}, "read JSON", func(in *glyphInput, args []string) ([]byte, error) {
		from, err := in.value(args)
		if err != nil {
			return nil, err
		}
		to, err := in.value(args[1:])
		if err != nil {
			return nil, err
		}
		patch := glyph.Diff(from, to)
		if !anyBase {
			if err := patch.SetBase(from); err != nil {
				return nil, err
			}
		}
		return patch.MarshalText()
	})
	cmd.Flags().BoolVar(&anyBase, "no-base", false, "leave out @base, so that the patch applies to other states than OLD")
	return cmd
}
