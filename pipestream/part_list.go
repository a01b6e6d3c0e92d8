package pipestream

// A partList holds the open parts of a tree, oldest first. Its links are in the
// parts, so it allocates nothing. The zero value is empty.
type partList struct {
	first, last *part
}

func (l *partList) empty() bool { return l.first == nil }

func (l *partList) push(p *part) {
	p.older = l.last
	if l.last == nil {
		l.first = p
	} else {
		l.last.younger = p
	}
	l.last = p
}

func (l *partList) remove(p *part) {
	if p.older == nil {
		l.first = p.younger
	} else {
		p.older.younger = p.younger
	}
	if p.younger == nil {
		l.last = p.older
	} else {
		p.younger.older = p.older
	}
	p.older = nil
	p.younger = nil
}

// snapshot returns a copy, so that the caller may finish parts as it goes.
func (l *partList) snapshot() []*part {
	var parts []*part
	for p := l.first; p != nil; p = p.younger {
		parts = append(parts, p)
	}
	return parts
}
