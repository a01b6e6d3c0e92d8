package stage

import (
	"context"
	"iter"

	"github.com/triwire/triwire/internal/option"
)

// ArchiveOptions configure [Archive]. Nil and the zero value give the defaults.
// Each limit covers an archive and all those in it.
type ArchiveOptions struct {
	// MaxDepth is how many archives may lie in each other. The default is 7, and at
	// that depth another gives [pipestream.CodeDepthExceeded].
	MaxDepth int
	// MaxMembers is the most entries, folders too. The default is 100,000. This and
	// the next two give [pipestream.CodeEntityTooLarge].
	MaxMembers int
	// MaxBytes is the most that may be unpacked, with nested archives and what is
	// in them both counting. The default is 4 GiB.
	MaxBytes int64
	// MaxRatio is how many times its own size that may be, once it is past 64 MiB. The default is 200.
	MaxRatio int64
	// KeepNested yields an archive inside another as a file.
	KeepNested bool
	// KeepFiles yields an entity whose [KeyPath] is no archive's, by the rule for members, as its
	// own only part. One stage so takes a mix of files and archives. By default it has to be an archive.
	KeepFiles bool
	// OnSkip, if set, is told of each link, device or AppleDouble file, which is left out.
	// [Parse] and [Scatter] tell the sender of those too.
	OnSkip func(path string)
}

func (o *ArchiveOptions) withDefaults() ArchiveOptions {
	opts := option.Copy(o)
	option.Default(&opts.MaxDepth, defaultMaxDepth)
	option.Default(&opts.MaxMembers, 100_000)
	option.Default(&opts.MaxBytes, 4<<30)
	option.Default(&opts.MaxRatio, 200)
	return opts
}

// ratioFreeBytes is how far any archive may expand before MaxRatio applies.
const ratioFreeBytes = 64 << 20

// maxUnpacked returns how far an archive of size bytes may expand, and the option
// that says so. size is negative if it is not known.
func (o *ArchiveOptions) maxUnpacked(size int64) (limit int64, optionName string) {
	// The comparison divides, since size times MaxRatio might overflow.
	ratioIsTighter := size >= 0 && size < o.MaxBytes/o.MaxRatio && ratioFreeBytes < o.MaxBytes
	if ratioIsTighter {
		return max(size*o.MaxRatio, ratioFreeBytes), "MaxRatio"
	}
	return o.MaxBytes, "MaxBytes"
}

// Archive yields the regular files of a zip, or of a tar that is plain or compressed
// with gzip or bzip2. Any other compressed file is an archive of one, if it has a name.
// A member whose name ends in .tar, .tar.gz, .tgz or .zip is unpacked in turn.
//
// Each part's [KeyPath] is that of its archive, if it has one, and then its own
// name. A name that would lead out of its archive is refused, a leading slash is
// dropped, and a backslash separates folders. A name in a zip from Windows may be in
// code page 437, and other bytes that are not UTF-8 become %XX. If that makes two
// names one, the later is numbered, as in "report~2.pdf". Every error names the member.
//
// A member that is encrypted or damaged is a part whose Body fails, and the others
// follow. [Parse] and [Scatter] leave such a part to their policy. For any other loop,
// the first such error is yielded again after the last part. The archive itself fails
// if it is cut short, if it is past a limit, or if none of its files can be read.
func Archive(opts *ArchiveOptions) Splitter {
	o := opts.withDefaults()
	return func(ctx context.Context, e *entity) iter.Seq2[*entity, error] {
		return func(yield func(*entity, error) bool) {
			name := pathOf(e)
			isPlainFile := name != "" && !isArchiveName(name)
			if o.KeepFiles && isPlainFile {
				file := &entity{Header: detachedHeader(e), Body: e.Body, Size: e.Size}
				file.Place.Piece = e.Place.Piece
				yield(file, nil)
				return
			}
			if err := refusePiece(e); err != nil {
				yield(nil, err)
				return
			}

			u := &unpacker{ctx: ctx, opts: o, pool: poolOf(ctx), yield: yield}
			u.maxUnpacked, u.limitOption = o.maxUnpacked(e.Size)
			u.run(name, e.Body)
		}
	}
}
