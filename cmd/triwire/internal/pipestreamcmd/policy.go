package pipestreamcmd

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/pipestream"
)

// policyNone is what a Policy has for no retries, no delay or no time-out. The flags
// have 0 for those, which to a Policy means its default.
const policyNone = -1

// modes has the values of --policy, apart from quorum=R.
var modes = map[string]pipestream.Mode{
	"strict":      pipestream.Strict,
	"lenient":     pipestream.Lenient,
	"best-effort": pipestream.BestEffort,
}

// actions has the values of --on-failure and --on-timeout.
var actions = map[string]pipestream.Action{
	"fail":  pipestream.Fail,
	"skip":  pipestream.Skip,
	"retry": pipestream.Retry,
	"defer": pipestream.Defer,
}

// policyFlags are the flags that say what a failed part means for its file.
type policyFlags struct {
	mode       string
	onFailure  string
	onTimeout  string
	retries    uint
	retryDelay time.Duration
	timeout    time.Duration
}

func (f *policyFlags) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.mode, "policy", "strict", "how many parts have to complete: strict, lenient, best-effort or quorum=R, with R from 0 to 1")
	flags.StringVar(&f.onFailure, "on-failure", "fail", "the `action` for a part that fails: fail, skip, retry or defer")
	flags.StringVar(&f.onTimeout, "on-timeout", "", "the `action` for a part that takes too long (default that of --on-failure)")
	flags.UintVar(&f.retries, "retries", 3, "further attempts at a part, for retry")
	flags.DurationVar(&f.retryDelay, "retry-delay", time.Second, "the wait before each")
	flags.DurationVar(&f.timeout, "timeout", 0, "how long an attempt may take (default no limit)")
}

// parse returns the policy. That is nil if the flags ask for nothing, so that a
// processor without Layer 2 will do.
func (f *policyFlags) parse() (*pipestream.Policy, error) {
	mode, ratio, ok := parseMode(f.mode)
	if !ok {
		return nil, cli.UsageError("--policy has to be strict, lenient, best-effort or quorum=R, with R from 0 to 1")
	}
	onFailure, onFailureOK := actions[f.onFailure]
	onTimeout, onTimeoutOK := actions[cmp.Or(f.onTimeout, f.onFailure)]
	if !onFailureOK || !onTimeoutOK {
		return nil, cli.UsageError("--on-failure and --on-timeout have to be fail, skip, retry or defer")
	}
	if f.retryDelay < 0 || f.timeout < 0 {
		return nil, cli.UsageError("--retry-delay and --timeout cannot be negative")
	}

	asksForNothing := mode == pipestream.Strict && onFailure == pipestream.Fail && f.timeout == 0
	if asksForNothing {
		return nil, nil
	}
	return &pipestream.Policy{
		Mode:       mode,
		Ratio:      ratio,
		OnFailure:  onFailure,
		OnTimeout:  onTimeout,
		Retries:    cmp.Or(int(f.retries), policyNone),
		RetryDelay: cmp.Or(f.retryDelay, policyNone),
		Timeout:    cmp.Or(f.timeout, policyNone),
	}, nil
}

// parseMode parses the value of --policy. Only a quorum has a ratio.
func parseMode(text string) (mode pipestream.Mode, ratio float32, ok bool) {
	ratioText, isQuorum := strings.CutPrefix(text, "quorum=")
	if !isQuorum {
		mode, ok = modes[text]
		return mode, 0, ok
	}

	parsed, err := strconv.ParseFloat(ratioText, 32)
	if err != nil {
		return 0, 0, false
	}
	inRange := parsed >= 0 && parsed <= 1 // This is false for NaN.
	return pipestream.Quorum, float32(parsed), inRange
}
