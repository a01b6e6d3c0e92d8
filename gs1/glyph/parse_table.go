package glyph

import "strings"

// The two counts that a table's header may declare.
const (
	rowsLabel    = "rows="
	columnsLabel = "cols="
)

// escapedPipe stands for a pipe inside a cell.
const escapedPipe = `\|`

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
	order := keyOrder(columns)
	if len(order) < len(columns) {
		return Value{}, errorf("the table has a column twice").at(start)
	}

	rows, err := p.pushRows(columns, order)
	if err != nil {
		return Value{}, err
	}
	if err := checkCounts(counts, rows, len(columns)); err != nil {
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

// tableColumns reads the bracketed names of a table's columns, and returns them as they were written.
func (p *parser) tableColumns() ([]key, *Error) {
	start := p.pos
	if p.peek() != '[' {
		return nil, p.expected("the table's columns in [ ]")
	}

	// These brackets hold no values, so the level that sequence adds must not count.
	p.depth--
	n, err := p.sequence(']', p.pushColumn)
	p.depth++
	if err != nil {
		return nil, err
	}
	if n == 0 {
		return nil, errorf("the table has no columns").at(start)
	}
	return pop(&p.keys, n), nil
}

// pushColumn reads a column's name onto the stack of keys. The name counts as a value.
func (p *parser) pushColumn() *Error {
	if err := p.countValue(); err != nil {
		return err
	}
	return p.pushKey()
}

// pushRows reads a table's rows and its @end. It pushes each row as a map, and
// returns how many there were. The order is the keyOrder of the columns.
func (p *parser) pushRows(columns []key, order []int) (int, *Error) {
	keys := reorder(columns, order) // All rows share this slice.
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
		cells, err := p.tableRow(len(columns))
		if err != nil {
			return 0, err
		}
		p.items = append(p.items, sortedMapOf(keys, reorder(cells, order)))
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

// tableRow reads a row from its first pipe to its last, and returns its cells.
func (p *parser) tableRow(columns int) ([]Value, *Error) {
	if p.peek() != '|' {
		return nil, p.expected("@end, or a row with a cell for each column")
	}
	if err := p.enter(); err != nil {
		return nil, err
	}
	if err := p.countValue(); err != nil {
		return nil, err
	}
	start := p.pos
	p.pos += len("|")

	for i := range columns {
		n := cellLen(p.rest())
		if n < 0 {
			return nil, errorf("the row has %d of its %d cells", i, columns).at(start)
		}
		v, err := p.cell(p.rest()[:n])
		if err != nil {
			return nil, err
		}
		p.items = append(p.items, v)
		p.pos += n + len("|")
	}
	p.leave()
	return pop(&p.items, columns), nil
}

// cellLen returns the distance to the next pipe that has no backslash before it, or -1.
func cellLen(s string) int {
	for i := range len(s) {
		if s[i] != '|' {
			continue
		}
		escaped := i > 0 && s[i-1] == '\\'
		if !escaped {
			return i
		}
	}
	return -1
}

// cell reads raw, the text of the cell at the position, as a document of its
// own. A blank cell is null. The position stays where it was.
func (p *parser) cell(raw string) (Value, *Error) {
	outerSrc := p.src
	cellStart := p.pos
	p.src = strings.ReplaceAll(raw, escapedPipe, "|")
	p.pos = 0

	var v Value
	var err *Error
	p.skipSpace()
	if p.atEnd() {
		err = p.countValue()
	} else {
		v, err = p.document()
	}

	p.src = outerSrc
	p.pos = cellStart
	if err != nil {
		return Value{}, err.at(cellStart + rawOffset(raw, err.offset))
	}
	return v, nil
}

// rawOffset turns an offset in a cell's unescaped text into one in its raw text.
func rawOffset(raw string, unescapedOffset int) int {
	offset := 0
	for range unescapedOffset {
		if strings.HasPrefix(raw[offset:], escapedPipe) {
			offset += len(escapedPipe)
		} else {
			offset++
		}
	}
	return offset
}
