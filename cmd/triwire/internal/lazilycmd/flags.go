package lazilycmd

import (
	"errors"
	"strconv"
	"strings"

	"github.com/triwire/triwire/cmd/triwire/internal/bytesize"
	"github.com/triwire/triwire/lazily"
)

// defaultMaxFrame is the default of --max-frame.
const defaultMaxFrame bytesize.Size = 16 * bytesize.MiB

const lenientHelp = "accept repeated Deltas, skipped epochs and a missing first Snapshot"

// A codecFlag is a flag that names a codec.
type codecFlag struct {
	lazily.Codec
	isSet bool // tells the zero Codec from none, so that help shows no default for a required flag
}

func (c *codecFlag) Set(name string) error {
	c.isSet = true
	return c.UnmarshalText([]byte(name))
}

func (c *codecFlag) String() string {
	if !c.isSet {
		return ""
	}
	return c.Codec.String()
}

func (*codecFlag) Type() string { return "codec" }

// A nodesFlag is "all", "none" or a list of IDs. Given again, it adds to the set.
type nodesFlag struct{ lazily.NodeSet }

func (n *nodesFlag) Set(text string) error {
	if text == "none" || text == "" {
		return nil
	}
	if text == "all" {
		n.NodeSet = lazily.AllNodes()
		return nil
	}

	ids, err := parseIDs[lazily.NodeID](text)
	if err != nil {
		return errors.New("it has to be all, or node IDs with commas between")
	}
	n.NodeSet = n.With(ids...)
	return nil
}

func (*nodesFlag) String() string { return "" }
func (*nodesFlag) Type() string   { return "IDS" }

// parseIDs parses one or more decimal numbers with commas between.
func parseIDs[ID ~uint64](text string) ([]ID, error) {
	var ids []ID
	for field := range strings.SplitSeq(text, ",") {
		id, err := strconv.ParseUint(strings.TrimSpace(field), 10, 64)
		if err != nil {
			return nil, err
		}
		ids = append(ids, ID(id))
	}
	return ids, nil
}
