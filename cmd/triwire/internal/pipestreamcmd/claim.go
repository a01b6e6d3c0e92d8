package pipestreamcmd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/pipestream"
)

func claimCommand() *cobra.Command {
	const flags = " --to pipestream://localhost:4433/job-1 --certs certs 5f3a9c0e7b1d2468"
	return cli.Group("claim", "Parts that a processor has deferred",
		withClaim(queryClaim, &cobra.Command{
			Use: "query --to URI --certs DIR ID", Short: "Print what is known of a claim, as JSON",
			Long:    "Fails if the claim cannot be redeemed now: it is unknown, expired, spent, being\nredeemed, or another client's.",
			Example: "  triwire pipestream claim query" + flags,
		}),
		withClaim(redeemClaim, &cobra.Command{
			Use: "redeem --to URI --certs DIR ID", Short: "Have a deferred part processed, and print its result",
			Long: `A claim is redeemed once, with the certificate that earned it. If the work fails,
it can be redeemed again. With the exit status 3, the whole result was printed and
then the processor was lost: it counts unless a query still finds the claim.`,
			Example: "  triwire pipestream claim redeem" + flags + " > part.out",
		}),
	)
}

// withClaim completes cmd, whose argument is a claim at a processor.
func withClaim(use func(context.Context, *pipestream.Conn, pipestream.ClaimID) error, cmd *cobra.Command) *cobra.Command {
	var c client
	c.addFlags(cmd)
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		var id pipestream.ClaimID
		if err := id.UnmarshalText([]byte(args[0])); err != nil {
			return cli.UsageError("%w", err)
		}
		if len(c.to) != 1 {
			return cli.UsageError("--to takes the one processor that has the claim")
		}
		if err := c.load(); err != nil {
			return err
		}
		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		conn, err := pipestream.Dial(ctx, c.to[0], c.tlsConf, nil)
		if err != nil {
			return err
		}
		defer transfer.HangUp(context.WithoutCancel(ctx), conn) // which lets go of a claim at once
		return use(ctx, conn, id)
	})
	return cmd
}

func queryClaim(ctx context.Context, conn *pipestream.Conn, id pipestream.ClaimID) error {
	claim, err := conn.Query(ctx, id)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(struct {
		Claim          pipestream.ClaimID `json:"claim"`
		Expires        time.Time          `json:"expires"`
		Entity         string             `json:"entity"`
		BytesProcessed int64              `json:"bytes_processed,omitempty"`
		Ref            string             `json:"checkpoint_ref,omitempty"`
	}{claim.ID, claim.Expiry.UTC(), claim.Entity.String(), claim.At.BytesProcessed, claim.At.Ref})
}

func redeemClaim(ctx context.Context, conn *pipestream.Conn, id pipestream.ClaimID) error {
	_, err := conn.Redeem(ctx, os.Stdout, id)
	if errors.Is(err, pipestream.ErrMaybeSpent) {
		return cli.WithStatus(fmt.Errorf("%w; it counts unless a query still finds the claim", err), cli.ExitPartial)
	}
	return err
}
