package glyph

import (
	"cmp"
	"strings"
)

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
	p.pos += len("@tab")
	if !p.skipSpace() || p.word() != "_" {
		p.pos = start
		return Value{}, p.needsSchema()
	}
	counts, err := p.tableCounts()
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
	columns = pick(columns, order)

	rows, names := 0, 0
	for _, k := range columns {
		names += len(k.text)
	}
	for p.skipSpace(); !p.accept("@end"); p.skipSpace() {
		if names > p.MaxTableBytes-p.tableBytes {
			return Value{}, p.errorf("column names, counted once for each row, are above the limit of %d bytes (Options.MaxTableBytes)", p.MaxTableBytes)
		}
		p.tableBytes += names
		cells, err := p.tableRow(len(columns))
		if err != nil {
			return Value{}, err
		}
		p.items = append(p.items, Value{kind: KindMap, box: &container{columns, pick(cells, order)}})
		rows++
	}
	for _, c := range counts {
		actual := rows
		if c.name == "cols=" {
			actual = len(columns)
		}
		if c.n != actual {
			return Value{}, errorf("the table says %s%d, and has %d", c.name, c.n, actual).at(start)
		}
	}
	p.leave()
	return p.popList(rows), nil
}

type tableCount struct {
	name string
	n    int
}

func (p *parser) tableCounts() (counts []tableCount, _ *Error) {
	for p.skipSpace(); len(counts) < 2 && (p.startsWith("rows=") || p.startsWith("cols=")); p.skipSpace() {
		name := p.take(len("rows="))
		n, err := p.natural("a count")
		if err != nil {
			return nil, err
		}
		counts = append(counts, tableCount{name, n})
	}
	return counts, nil
}

func (p *parser) tableColumns() ([]key, *Error) {
	start := p.pos
	if p.peek() != '[' {
		return nil, p.expected("the table's columns in [ ]")
	}
	p.leave() // these brackets hold no values
	n, err := p.sequence(']', func() *Error { return cmp.Or(p.count(), p.key()) })
	if p.depth++; err != nil {
		return nil, err
	}
	if n == 0 {
		return nil, errorf("the table has no columns").at(start)
	}
	return pop(&p.keys, n), nil
}

func (p *parser) tableRow(columns int) ([]Value, *Error) {
	if p.peek() != '|' {
		return nil, p.expected("@end, or a row with a cell for each column")
	}
	if err := cmp.Or(p.enter(), p.count()); err != nil {
		return nil, err
	}
	start := p.pos
	p.pos++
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
		p.pos += n + 1
	}
	p.leave()
	return pop(&p.items, columns), nil
}

// cellLen returns the distance to the next pipe that has no backslash before it, or -1.
func cellLen(s string) int {
	for i := range len(s) {
		if s[i] == '|' && (i == 0 || s[i-1] != '\\') {
			return i
		}
	}
	return -1
}

// cell reads the text at the parser's position as a document of its own.
func (p *parser) cell(raw string) (v Value, err *Error) {
	src, pos := p.src, p.pos
	p.src, p.pos = strings.ReplaceAll(raw, `\|`, "|"), 0
	if p.skipSpace(); p.atEnd() {
		err = p.count()
	} else {
		v, err = p.document()
	}
	if p.src, p.pos = src, pos; err != nil {
		offset := 0
		for range err.offset {
			if strings.HasPrefix(raw[offset:], `\|`) {
				offset++
			}
			offset++
		}
		err.offset = pos + offset
	}
	return v, err
}
