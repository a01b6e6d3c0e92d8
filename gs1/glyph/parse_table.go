package glyph

import "strings"

// The two counts that a table's header may declare.
const (
	rowsLabel    = "rows="
	columnsLabel = "cols="
)

// A declaredCount is a number of rows or columns, as a table's header states it.
type declaredCount struct {
	label string // rowsLabel or columnsLabel
	n     int
}

// table reads a list of maps in this form:
//
//	@tab _ rows=2 cols=2 [id name]
//	|1|ann|
//	|2|"b\|c"|
//	@end
func (p *parser) table() (Value, *Error) {
	start := p.pos
	if err := p.enter(); err != nil {
		return Value{}, err
	}

	// Any word but _ names the schema's type of the rows.
	p.pos += len("@tab")
	spaced := p.skipSpace()
	rowType := p.word()
	if !spaced || rowType != "_" {
		p.pos = start
		return Value{}, p.needsSchema()
	}

	counts, err := p.declaredCounts()
	if err != nil {
		return Value{}, err
	}
	columns, err := p.tableColumns()
	if err != nil {
		return Value{}, err
	}
	if len(columns.keys) < len(columns.written) {
		return Value{}, errorf("the table has a column twice").at(start)
	}

	rows, err := p.pushRows(columns)
	if err != nil {
		return Value{}, err
	}
	if err := checkCounts(counts, rows, len(columns.keys)); err != nil {
		return Value{}, err.at(start)
	}
	p.leave()
	return p.popList(rows), nil
}

// declaredCounts reads the optional counts of a table's header, and the space around them.
func (p *parser) declaredCounts() ([]declaredCount, *Error) {
	const maxCounts = 2
	var counts []declaredCount
	p.skipSpace()
	for len(counts) < maxCounts {
		var label string
		switch {
		case p.accept(rowsLabel):
			label = rowsLabel
		case p.accept(columnsLabel):
			label = columnsLabel
		default:
			return counts, nil
		}

		n, err := p.unsigned("a count")
		if err != nil {
			return nil, err
		}
		counts = append(counts, declaredCount{label: label, n: n})
		p.skipSpace()
	}
	return counts, nil
}

// checkCounts compares what a table's header declared with what the table has.
func checkCounts(counts []declaredCount, rows, columns int) *Error {
	for _, declared := range counts {
		actual := rows
		if declared.label == columnsLabel {
			actual = columns
		}
		if declared.n != actual {
			return errorf("the table says %s%d, and has %d", declared.label, declared.n, actual)
		}
	}
	return nil
}

// tableColumns reads the bracketed names of a table's columns.
func (p *parser) tableColumns() (shape, *Error) {
	start := p.pos
	if p.peek() != '[' {
		return shape{}, p.expected("the table's columns in [ ]")
	}

	// These brackets hold no values, so the level that sequence adds must not count.
	p.depth--
	n, err := p.sequence(']', p.pushColumn)
	p.depth++
	if err != nil {
		return shape{}, err
	}
	if n == 0 {
		return shape{}, errorf("the table has no columns").at(start)
	}
	return p.popShape(n), nil
}

// pushColumn reads a column's name onto the stack of keys. The name counts as a value.
func (p *parser) pushColumn() *Error {
	if err := p.countValue(); err != nil {
		return err
	}
	return p.pushKey()
}

// pushRows reads a table's rows and its @end. It pushes each row as a map, and
// returns how many there were.
func (p *parser) pushRows(columns shape) (int, *Error) {
	keys := columns.keys // All rows share this slice.
	nameBytes := 0
	for _, k := range keys {
		nameBytes += len(k.text)
	}

	for rows := 0; ; rows++ {
		p.skipSpace()
		if p.accept("@end") {
			return rows, nil
		}
		if err := p.countTableBytes(nameBytes); err != nil {
			return 0, err
		}
		if err := p.pushCells(len(keys)); err != nil {
			return 0, err
		}
		cells := p.items.popInOrder(len(keys), columns.order)
		p.items.push(sortedMapOf(keys, cells))
	}
}

// countTableBytes counts the column names of one more row against Options.MaxTableBytes.
func (p *parser) countTableBytes(n int) *Error {
	limit := p.opts.MaxTableBytes
	if n > limit-p.tableBytes {
		const format = "column names, counted once for each row, are above the limit of %d bytes"
		return overLimit(optionMaxTableBytes, format, limit).at(p.pos)
	}
	p.tableBytes += n
	return nil
}

// pushCells reads a row from its first pipe to its last, and pushes its cells.
func (p *parser) pushCells(columns int) *Error {
	if !startsWithPipe(p.rest(), p.cellDepth) {
		return p.expected("@end, or a row with a cell for each column")
	}
	if err := p.enter(); err != nil {
		return err
	}
	if err := p.countValue(); err != nil {
		return err
	}
	start := p.pos
	p.acceptPipe()

	for i := range columns {
		n := cellLen(p.rest(), p.cellDepth)
		if n < 0 {
			return errorf("the row has %d of its %d cells", i, columns).at(start)
		}
		v, err := p.cell(n)
		if err != nil {
			return err
		}
		p.items.push(v)
		p.acceptPipe()
	}
	p.leave()
	return nil
}

// acceptPipe consumes a pipe if it comes next, and reports whether it did. A
// pipe has a backslash before it for each cell that encloses it.
func (p *parser) acceptPipe() bool {
	ok := startsWithPipe(p.rest(), p.cellDepth)
	if ok {
		p.pos += p.cellDepth + len("|")
	}
	return ok
}

// startsWithPipe reports whether s starts with so many backslashes and a pipe.
func startsWithPipe(s string, backslashes int) bool {
	return len(s) > backslashes && s[backslashes] == '|' && trailingBackslashes(s[:backslashes]) == backslashes
}

// cellLen returns the distance to the next pipe that has exactly so many backslashes before it, or -1.
func cellLen(s string, backslashes int) int {
	for i := 0; ; i++ {
		n := strings.IndexByte(s[i:], '|')
		if n < 0 {
			return -1
		}
		i += n
		if trailingBackslashes(s[:i]) == backslashes {
			return i - backslashes
		}
	}
}

// cell reads the next n bytes as a document of their own. A blank cell is null.
// The cell is read where it is, since a copy without its escapes would be made
// again for each table inside it.
func (p *parser) cell(n int) (Value, *Error) {
	outerSrc := p.src
	p.src = p.src[:p.pos+n]
	p.cellDepth++

	var v Value
	var err *Error
	p.skipSpace()
	if p.atEnd() {
		err = p.countValue()
	} else {
		v, err = p.document()
	}

	p.cellDepth--
	p.src = outerSrc
	return v, err
}
