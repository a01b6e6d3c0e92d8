package guard

import "io"

// Reader returns a reader of r whose Read returns a [*PanicError] if that of r panics.
func Reader(name string, r io.Reader) io.Reader { return &reader{name: name, src: r} }

type reader struct {
	name string
	src  io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	return Value(r.name, func() (int, error) { return r.src.Read(p) })
}

// Writer returns a writer to w whose Write returns a [*PanicError] if that of w panics.
func Writer(name string, w io.Writer) io.Writer { return &writer{name: name, dst: w} }

type writer struct {
	name string
	dst  io.Writer
}

func (w *writer) Write(p []byte) (int, error) {
	return Value(w.name, func() (int, error) { return w.dst.Write(p) })
}
