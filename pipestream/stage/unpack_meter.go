package stage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/zipread"
)

// A meteredReader counts unpacked bytes against its unpacker's limit. It repeats its
// first error, and one that ends the unpacker fails all its other readers too.
type meteredReader struct {
	unpacker *unpacker
	name     string // of the archive or member, for errors
	src      io.Reader

	paused bool // another meteredReader is counting these bytes
	err    error
}

func (r *meteredReader) Read(p []byte) (int, error) {
	u := r.unpacker
	if u.fatal == nil {
		u.fatal = context.Cause(u.ctx)
	}
	if err := cmp.Or(u.fatal, r.err); err != nil {
		return 0, err
	}

	n, err := r.src.Read(p)
	if r.paused {
		return n, err
	}
	u.unpacked += int64(n)
	if u.unpacked > u.maxUnpacked {
		return 0, r.fail(u.tooLarge(r.name))
	}
	if err != nil && err != io.EOF {
		return n, r.fail(err)
	}
	r.err = err
	return n, err
}

// fail records err, and returns it explained.
func (r *meteredReader) fail(err error) error {
	u := r.unpacker
	r.err = u.explain(r.name, err)
	if u.fatal == nil && !isUnreadable(r.err) {
		u.fatal = r.err
	}
	return cmp.Or(u.fatal, r.err)
}

// close keeps a Body that is used too late from reading the next member's bytes.
func (r *meteredReader) close() {
	if r.err == nil {
		r.err = fs.ErrClosed
	}
}

func (u *unpacker) tooLarge(name string) error {
	return errorf(pipestream.CodeEntityTooLarge,
		"%q: the archive expands to more than %d bytes (ArchiveOptions.%s)", name, u.maxUnpacked, u.limitOption)
}

// explain gives an error a code, and the name of the archive or member at fault.
// An error that has a code already, or that is no fault of the archive, stays as it is.
func (u *unpacker) explain(name string, err error) error {
	if err == nil || err == errStopped || u.ctx.Err() != nil {
		return err
	}
	if _, hasCode := errors.AsType[*pipestream.Error](err); hasCode {
		return err
	}
	name = cmp.Or(name, ".")
	if errors.Is(err, spool.ErrFull) {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityTooLarge,
			Reason: fmt.Sprintf("%q cannot be spooled: %v (Options.MaxSpoolBytes)", name, err),
			Err:    err,
		}
	}

	explained := &pipestream.Error{
		Code:   pipestream.CodeEntityInvalid,
		Reason: fmt.Sprintf("%q cannot be read: %v", name, err),
		Err:    err,
	}
	if _, isDiskFault := errors.AsType[*fs.PathError](err); isDiskFault {
		return explained
	}
	if !zipread.IsUnsupported(err) {
		explained.Reason = fmt.Sprintf("%q is not a sound tar or zip: %v", name, err)
	}
	explained.Err = unreadableError{pipestream.Permanent(err)}
	return explained
}
