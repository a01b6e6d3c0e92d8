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

const claimExampleArgs = " --to pipestream://localhost:4433/job-1 --certs certs 5f3a9c0e7b1d2468"

func claimCommand() *cobra.Command {
	query := &cobra.Command{
		Use:   "query --to URI --certs DIR ID",
		Short: "Print what is known of a claim, as JSON",
		Long: `Fails if the claim cannot be redeemed now: it is unknown, expired, spent, being
redeemed, or another client's.`,
		Example: "  triwire pipestream claim query" + claimExampleArgs,
		Args:    cobra.ExactArgs(1),
	}
	setClaimAction(query, queryClaim)

	redeem := &cobra.Command{
		Use:   "redeem --to URI --certs DIR ID",
		Short: "Have a deferred part processed, and print its result",
		Long: `A claim is redeemed once, with the certificate that earned it. If the work fails,
it can be redeemed again. With the exit status 3, the whole result was printed and
then the processor was lost: it counts unless a query still finds the claim.`,
		Example: "  triwire pipestream claim redeem" + claimExampleArgs + " > part.out",
		Args:    cobra.ExactArgs(1),
	}
	setClaimAction(redeem, redeemClaim)

	return cli.Group("claim", "Parts that a processor has deferred", query, redeem)
}

// A claimAction is what a command does with a claim, once it is connected to the claim's processor.
type claimAction func(ctx context.Context, conn *pipestream.Conn, id pipestream.ClaimID) error

// setClaimAction gives cmd the flags that name a processor, and a body that
// connects to it and runs action on the claim in its argument.
func setClaimAction(cmd *cobra.Command, action claimAction) {
	var client clientFlags
	client.addFlags(cmd)

	cmd.RunE = cli.Action(func(cmd *cobra.Command, args []string) error {
		var id pipestream.ClaimID
		if err := id.UnmarshalText([]byte(args[0])); err != nil {
			return cli.UsageError("%w", err)
		}
		if len(client.uris) != 1 {
			return cli.UsageError("--to takes the one processor that has the claim")
		}
		tlsConf, err := client.load()
		if err != nil {
			return err
		}

		ctx, stop := cli.Interruptible(cmd.Context())
		defer stop()
		conn, err := pipestream.Dial(ctx, client.uris[0], tlsConf, nil)
		if err != nil {
			return err
		}
		err = action(ctx, conn, id)

		// Hanging up makes the processor let go of the claim at once. So that is done
		// even after a signal, and only a further one cuts it short.
		hangingUp, stopHangingUp := cli.Interruptible(cmd.Context())
		defer stopHangingUp()
		transfer.HangUp(hangingUp, conn)
		return err
	})
}

// A claimLine is what "claim query" prints.
type claimLine struct {
	Claim          pipestream.ClaimID `json:"claim"`
	Expires        time.Time          `json:"expires"`
	Entity         string             `json:"entity"`
	BytesProcessed int64              `json:"bytes_processed,omitempty"`
	CheckpointRef  string             `json:"checkpoint_ref,omitempty"`
}

func queryClaim(ctx context.Context, conn *pipestream.Conn, id pipestream.ClaimID) error {
	claim, err := conn.Query(ctx, id)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(claimLine{
		Claim:          claim.ID,
		Expires:        claim.Expiry.UTC(),
		Entity:         claim.Entity.String(),
		BytesProcessed: claim.At.BytesProcessed,
		CheckpointRef:  claim.At.Ref,
	})
}

func redeemClaim(ctx context.Context, conn *pipestream.Conn, id pipestream.ClaimID) error {
	_, err := conn.Redeem(ctx, os.Stdout, id)
	if errors.Is(err, pipestream.ErrMaybeSpent) {
		err = fmt.Errorf("%w; it counts unless a query still finds the claim", err)
		return cli.WithStatus(err, cli.ExitPartial)
	}
	return transfer.WithPeerOption(err)
}
