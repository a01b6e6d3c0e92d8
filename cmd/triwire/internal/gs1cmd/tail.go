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

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/webclient"
	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

type tailer struct {
	web        webclient.Flags
	until      *uint64
	maxPayload bytesize.Size
	opts       gs1.Options
}

// A frameSource is a Follower, or a Session on a file.
type frameSource interface {
	All(context.Context) iter.Seq2[gs1.Update, error]
	Close() error
}

func gs1TailCommand() *cobra.Command {
	t, until := &tailer{maxPayload: 64 << 20}, new(uint64)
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
			if cmd.Flags().Changed("until") {
				t.until = until
			}
			ctx, stop := cli.Interruptible(cmd.Context())
			defer stop()
			if err := t.run(ctx, args[0]); ctx.Err() == nil {
				return err
			}
			return nil
		}),
	}
	t.web.AddFlags(cmd)
	cmd.Flags().Uint64Var(until, "until", 0, "stop after this `SID`'s final frame; the status is 3 if frames were missed")
	cmd.Flags().DurationVar(&t.opts.RetryFor, "retry-for", 0, "give up once the feed has been gone this long (default never)")
	cmd.Flags().Var(&t.maxPayload, "max-payload", "the largest payload")
	return cmd
}

func (t *tailer) run(ctx context.Context, address string) error {
	source, err := t.open(ctx, address)
	if err != nil {
		return err
	}
	defer source.Close()
	printFrame, faults := framePrinter(os.Stdout), 0
	for u, err := range source.All(ctx) {
		if errors.As(err, new(*gs1.StreamError)) {
			cli.Warn("%v", err)
			faults++
			continue
		}
		if err == nil {
			err = printFrame(u.Frame)
		}
		switch {
		case err != nil:
			return err
		case t.until == nil || u.SID != *t.until || !u.Final:
		case faults > 0:
			return cli.WithStatus(errors.New("the SID has ended, and frames may be missing"), cli.ExitPartial)
		default:
			return nil
		}
	}
	if t.until != nil {
		return fmt.Errorf("the stream was cut before the final frame of sid %d", *t.until)
	}
	return nil
}

func (t *tailer) open(ctx context.Context, address string) (frameSource, error) {
	opts := &t.opts
	opts.Raw, opts.MaxPayloadBytes, opts.Logger = true, int(t.maxPayload), cli.Logger()
	switch {
	case address == "-":
		return gs1.NewSession(gs1.NewConn(os.Stdin, nil, opts), opts), nil
	case !strings.Contains(address, "://"):
		return followFile(address, opts)
	}
	u, err := url.Parse(address)
	if err != nil {
		return nil, cli.UsageError("%w", err)
	}
	tlsConf, err := t.web.TlsConfig()
	if err != nil {
		return nil, err
	}
	switch u.Scheme {
	case "file":
		return followFile(u.Host+u.Path, opts)
	case "tls":
		opts.TLSConfig = tlsConf
		return gs1.Follow(ctx, u.Host, opts)
	case "tcp":
		return gs1.Follow(ctx, u.Host, opts)
	case "http", "https", "ws", "wss":
		return t.followHTTP(ctx, u, tlsConf)
	}
	return nil, cli.UsageError("the scheme %q is not http, https, ws, wss, tcp, tls or file", u.Scheme)
}

func followFile(path string, opts *gs1.Options) (frameSource, error) {
	conn, err := gs1.FollowFile(path, opts)
	if err != nil {
		return nil, err
	}
	return gs1.NewSession(conn, opts), nil
}

func (t *tailer) followHTTP(ctx context.Context, u *url.URL, tlsConf *tls.Config) (frameSource, error) {
	client, header, err := t.web.Client(tlsConf)
	if err != nil {
		return nil, err
	}
	follower, err := gs1http.Follow(ctx, u.String(), &gs1http.Options{GS1: &t.opts, Header: header, Client: client})
	if errors.Is(err, gs1.ErrRefused) && strings.Trim(u.Path, "/") == "" {
		err = fmt.Errorf("%w; triwire gs1 serve has SSE at /events, and WebSocket at /ws", err)
	}
	return follower, err
}
