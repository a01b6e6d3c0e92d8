package gs1cmd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/webclient"
	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/redact"
)

// A tailer is "gs1 tail".
type tailer struct {
	web        webclient.Flags
	latest     bool
	untilSID   uint64
	hasUntil   bool // whether --until was given, since 0 is a SID too
	retryFor   time.Duration
	maxPayload bytesize.Size
}

// A frameSource is a Follower, or a Session on a file.
type frameSource interface {
	All(context.Context) iter.Seq2[gs1.Update, error]
	Close() error
}

func tailCommand() *cobra.Command {
	t := &tailer{maxPayload: defaultMaxPayload}
	cmd := &cobra.Command{
		Use:   "tail URL",
		Short: "Follow a feed or a growing file",
		Long: `Follows SSE (http://, https://), WebSocket (ws://, wss://), a socket (tcp://, tls://)
or a file, until it is interrupted. After a break it resumes, so each frame is
printed once. If frames were missed, it says so and prints the current states.
It prints as decode does, without the control SID. ` + frameLineHelp,
		Example: "  triwire gs1 tail http://127.0.0.1:8080/events",
		Args:    cobra.ExactArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			t.hasUntil = cmd.Flags().Changed("until")

			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			err := t.run(ctx, args[0])
			if ctx.Err() != nil {
				return nil // A signal is the usual way to end this command.
			}
			return err
		}),
	}
	t.web.AddFlags(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&t.latest, "latest", false, "start from a feed's current states, and not from its oldest frame")
	flags.Uint64Var(&t.untilSID, "until", 0, "stop after this `SID`'s final frame; the status is 3 if frames were missed")
	flags.DurationVar(&t.retryFor, "retry-for", 0, "give up once the feed has been gone this long (default never)")
	flags.Var(&t.maxPayload, "max-payload", "the largest payload")
	return cmd
}

func (t *tailer) run(ctx context.Context, address string) error {
	source, err := t.open(ctx, address)
	if err != nil {
		return err
	}
	defer source.Close()

	printFrame := framePrinter(os.Stdout)
	missedFrames := false
	for update, err := range source.All(ctx) {
		if _, isStreamError := errors.AsType[*gs1.StreamError](err); isStreamError {
			cli.Warn("%v", err)
			missedFrames = true
			continue
		}
		if err != nil {
			return err
		}
		if err := printFrame(update.Frame); err != nil {
			return err
		}

		isLast := t.hasUntil && update.SID == t.untilSID && update.Final
		if !isLast {
			continue
		}
		if missedFrames {
			return cli.WithStatus(errors.New("the SID has ended, and frames may be missing"), cli.ExitPartial)
		}
		return nil
	}

	if t.hasUntil {
		return fmt.Errorf("the stream was cut before the final frame of sid %d", t.untilSID)
	}
	return nil
}

// open starts to follow address, which is a URL, a path, or "-" for standard input.
func (t *tailer) open(ctx context.Context, address string) (frameSource, error) {
	opts := &gs1.Options{
		Raw:             true,
		RetryFor:        t.retryFor,
		MaxPayloadBytes: int(t.maxPayload),
		Logger:          cli.Logger(),
	}
	if t.latest {
		opts.Cursor = gs1.CursorLatest
	}
	if !strings.Contains(address, "://") {
		return t.followFile(address, opts)
	}

	u, err := url.Parse(address)
	if err != nil {
		return nil, cli.UsageError("%w", redact.Error(err))
	}
	tlsConf, err := t.web.TLSConfig()
	if err != nil {
		return nil, err
	}
	switch u.Scheme {
	case "file":
		return t.followFile(u.Host+u.Path, opts)
	case "tls":
		opts.TLSConfig = tlsConf
		return gs1.Follow(ctx, u.Host, opts)
	case "tcp":
		return gs1.Follow(ctx, u.Host, opts)
	case "http", "https", "ws", "wss":
		return t.followHTTP(ctx, u, tlsConf, opts)
	}
	return nil, cli.UsageError("the scheme %q is not http, https, ws, wss, tcp, tls or file", u.Scheme)
}

// followFile follows a file, or standard input if path is "-".
func (t *tailer) followFile(path string, opts *gs1.Options) (frameSource, error) {
	if t.latest {
		return nil, cli.UsageError("--latest needs a feed, since a file keeps no current states; triwire gs1 serve makes a feed of one")
	}
	if path == "-" {
		conn := gs1.NewConn(os.Stdin, nil, opts)
		return gs1.NewSession(conn, opts), nil
	}

	conn, err := gs1.FollowFile(path, opts)
	if err != nil {
		return nil, err
	}
	return gs1.NewSession(conn, opts), nil
}

func (t *tailer) followHTTP(ctx context.Context, u *url.URL, tlsConf *tls.Config, opts *gs1.Options) (frameSource, error) {
	header, err := t.web.Header()
	if err != nil {
		return nil, err
	}
	httpOpts := &gs1http.Options{GS1: opts, Header: header, Client: webclient.New(tlsConf)}
	follower, err := gs1http.Follow(ctx, u.String(), httpOpts)

	// The address that "gs1 serve" announces is that of its page, and so an easy mistake.
	lacksPath := strings.Trim(u.Path, "/") == ""
	if errors.Is(err, gs1.ErrRefused) && lacksPath {
		return nil, fmt.Errorf("%w; triwire gs1 serve has SSE at /events, and WebSocket at /ws", err)
	}
	if err != nil {
		return nil, err
	}
	return follower, nil
}
