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

type policyFlags struct {
	mode, onFailure, onTimeout string
	retries                    uint
	retryDelay, timeout        time.Duration
}

var (
	modes   = map[string]pipestream.Mode{"strict": pipestream.Strict, "lenient": pipestream.Lenient, "best-effort": pipestream.BestEffort}
	actions = map[string]pipestream.Action{"fail": pipestream.Fail, "skip": pipestream.Skip, "retry": pipestream.Retry, "defer": pipestream.Defer}
)

func (f *policyFlags) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.mode, "policy", "strict", "how many parts have to complete: strict, lenient, best-effort or quorum=R, with R from 0 to 1")
	flags.StringVar(&f.onFailure, "on-failure", "fail", "the `action` for a part that fails: fail, skip, retry or defer")
	flags.StringVar(&f.onTimeout, "on-timeout", "", "the `action` for a part that takes too long (default that of --on-failure)")
	flags.UintVar(&f.retries, "retries", 3, "further attempts at a part, for retry")
	flags.DurationVar(&f.retryDelay, "retry-delay", time.Second, "the wait before each")
	flags.DurationVar(&f.timeout, "timeout", 0, "how long an attempt may take (default no limit)")
}

// parse returns nil if the flags ask for nothing, so that a processor without Layer 2 will do.
func (f *policyFlags) parse() (*pipestream.Policy, error) {
	// To a Policy, 0 is the default and less is none.
	p := &pipestream.Policy{Retries: cmp.Or(int(f.retries), -1), RetryDelay: cmp.Or(f.retryDelay, -1), Timeout: cmp.Or(f.timeout, -1)}
	var knownMode, knownFailure, knownTimeout bool
	p.Mode, knownMode = modes[f.mode]
	if text, ok := strings.CutPrefix(f.mode, "quorum="); ok {
		ratio, err := strconv.ParseFloat(text, 32)
		p.Mode, p.Ratio, knownMode = pipestream.Quorum, float32(ratio), err == nil && ratio >= 0 && ratio <= 1
	}
	p.OnFailure, knownFailure = actions[f.onFailure]
	p.OnTimeout, knownTimeout = actions[cmp.Or(f.onTimeout, f.onFailure)]
	switch {
	case !knownMode:
		return nil, cli.UsageError("--policy has to be strict, lenient, best-effort or quorum=R, with R from 0 to 1")
	case !knownFailure || !knownTimeout:
		return nil, cli.UsageError("--on-failure and --on-timeout have to be fail, skip, retry or defer")
	case f.retryDelay < 0 || f.timeout < 0:
		return nil, cli.UsageError("--retry-delay and --timeout cannot be negative")
	case p.Mode == pipestream.Strict && p.OnFailure == pipestream.Fail && f.timeout == 0:
		return nil, nil
	}
	return p, nil
}
