package glyph

import "github.com/triwire/triwire/internal/option"

// Options configure the reading of text and Go values. Nil and the zero value give the defaults.
type Options struct {
	// MaxDepth is the most containers that may nest. A table and its rows count
	// as two. The default is 128, which is about what other implementations read.
	MaxDepth int
	// MaxValues is the most values in one text or Go value, counting each step of
	// a patch's paths too. A value takes one byte to write, and 40 or more to hold. The
	// default is 8,388,608.
	MaxValues int
	// MaxTableBytes bounds the column names of a text's tables, counted once for
	// each row. Other forms repeat them, so a short text could otherwise stand
	// for terabytes. The default is 256 MiB.
	MaxTableBytes int
	// ExactIntegers makes [ParseJSON] keep every integer that fits an int64, and
	// refuse larger ones. Other implementations turn those past 2^53-1 into
	// floats, so their hash of such JSON differs.
	ExactIntegers bool
	// OnRound, if set, is called by [ParseJSON] with each integer that lost digits.
	OnRound func(integer string)
}

// These are the limits that errors name.
const (
	optionMaxDepth      option.Name = "Options.MaxDepth"
	optionMaxValues     option.Name = "Options.MaxValues"
	optionMaxTableBytes option.Name = "Options.MaxTableBytes"
)

const (
	defaultMaxDepth      = 128
	defaultMaxValues     = 8 << 20
	defaultMaxTableBytes = 256 << 20

	// stackSafeDepth caps MaxDepth, since a program cannot recover from a stack overflow.
	stackSafeDepth = 100_000
)

func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.MaxDepth, defaultMaxDepth)
	option.Default(&opts.MaxValues, defaultMaxValues)
	option.Default(&opts.MaxTableBytes, defaultMaxTableBytes)
	opts.MaxDepth = min(opts.MaxDepth, stackSafeDepth)
	return opts
}
