package lazilycmd

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily"
)

// dotEscaper keeps Graphviz from reading a peer's text as more than text.
var dotEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;")

// writeDot writes a graph for Graphviz. Cells are boxes, and arrows point the way that changes flow.
func writeDot(w io.Writer, snapshot *lazily.Snapshot) error {
	out := bufio.NewWriter(w)
	cells := lazily.Nodes(snapshot.Roots...)

	fmt.Fprintln(out, "digraph lazily {")
	for _, node := range snapshot.Nodes {
		shape := "ellipse"
		if cells.Has(node.ID) {
			shape = "box"
		}
		fmt.Fprintf(out, "  %d [label=\"%s\", shape=%s];\n", node.ID, dotLabel(node), shape)
	}
	for _, edge := range snapshot.Edges {
		fmt.Fprintf(out, "  %d -> %d;\n", edge.Dependency, edge.Dependent)
	}
	fmt.Fprintln(out, "}")
	return out.Flush()
}

// dotLabel returns a line with the node's ID and tag, one with its key if it has one, and one with its value.
func dotLabel(node lazily.Node) string {
	lines := []string{fmt.Sprintf("%d: %s", node.ID, node.TypeTag)}
	if node.Key != "" {
		lines = append(lines, node.Key)
	}
	lines = append(lines, showValue(node))

	for i, line := range lines {
		lines[i] = dotEscaper.Replace(printable.String(line))
	}
	return strings.Join(lines, `\n`)
}
