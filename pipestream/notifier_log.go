package pipestream

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

const (
	// keyPath is the metadata that names a file, which package stage exports as KeyPath.
	keyPath = "path"
	// maxLoggedBytes bounds each text of the peer's in a log.
	maxLoggedBytes = 1 << 10
)

// A subject is what a person knows an entity by.
type subject struct {
	docID, path string
}

// orFrom returns s with what it lacks taken from h.
func (s subject) orFrom(h Header) subject {
	return subject{docID: cmp.Or(s.docID, h.DocID), path: cmp.Or(s.path, h.Metadata[keyPath])}
}

// subjectOfEntity returns the subject of an entity that the peer sent. It has to be
// called before a Handler gets the entity, since that may change the metadata.
func subjectOfEntity(e *Entity) subject {
	var s subject
	for ; e != nil; e = e.Parent {
		s = s.orFrom(e.Header)
	}
	return s
}

// subjectOfPart returns the subject of a part that this end sends. p may be nil.
func subjectOfPart(p *part) subject {
	var s subject
	if p == nil {
		return s
	}
	s = s.orFrom(p.input)
	for t := p.parent; t != nil; t = t.self.parent {
		s = s.orFrom(t.header)
	}
	return s
}

// subjectLocked returns the subject of an entity, as far as that is known.
func (in *inbound) subjectLocked() subject {
	if !in.started && in.header.EntityHeader != nil {
		return subject{}.orFrom(decodeHeader(in.header))
	}
	return in.subject
}

// attrs returns the subject for a log, without what is unknown.
func (s subject) attrs() []slog.Attr {
	var attrs []slog.Attr
	if s.docID != "" {
		attrs = append(attrs, textAttr("doc", s.docID))
	}
	if s.path != "" {
		attrs = append(attrs, textAttr("path", s.path))
	}
	return attrs
}

// textAttr makes text that a peer may have chosen safe for any slog.Handler.
func textAttr(key, text string) slog.Attr {
	if len(text) > maxLoggedBytes {
		text = text[:maxLoggedBytes] + "..."
	}
	return slog.String(key, printable.String(text))
}

// A report is a line for the log that waits for the engine's mutex to be released.
type report struct {
	level   slog.Level
	message string
	subject subject
	err     error
}

// failedLocked has an entity's failure logged once the mutex is released.
func (n *notifier) failedLocked(about subject, err error) {
	n.reports = append(n.reports, report{slog.LevelWarn, "pipestream: entity failed", about, err})
}

// peerRetriesLocked is failedLocked for an attempt of the peer's that it repeats. cause may be nil.
func (n *notifier) peerRetriesLocked(about subject, cause error) {
	n.reports = append(n.reports, report{slog.LevelInfo, "pipestream: the peer retries an entity", about, cause})
}

func (n *notifier) takeReportsLocked() []report {
	reports := n.reports
	n.reports = nil
	return reports
}

func (n *notifier) logReports(reports []report) {
	for _, r := range reports {
		n.log(r)
	}
}

func (n *notifier) log(r report, more ...slog.Attr) {
	ctx := context.Background()
	log := n.engine.log
	if !log.Enabled(ctx, r.level) {
		return
	}
	attrs := append(r.subject.attrs(), more...)
	if r.err != nil {
		attrs = append(attrs, slog.Any("error", r.err))
	}
	log.LogAttrs(ctx, r.level, r.message, attrs...)
}

// logRetry logs an attempt that failed after so many retries, and is repeated after a wait. part
// names what a stage has split from the entity, or is empty. The caller must not hold the engine's mutex.
func (n *notifier) logRetry(about subject, part string, retries int, wait time.Duration, cause error) {
	var attrs []slog.Attr
	if part != "" {
		attrs = append(attrs, textAttr("part", part))
		// A stage has the Handler's own error, whose text may come from a payload.
		cause = exportError(asFault(cause, wire.HandlerFailed))
	}
	attrs = append(attrs, slog.Int("attempt", retries+1), slog.Duration("wait", wait))
	n.log(report{slog.LevelWarn, "pipestream: attempt failed, and is retried", about, cause}, attrs...)
}

// logOverstay tells of a Handler that goes on long after its context has ended, since entities may wait behind it.
func (n *notifier) logOverstay(about subject) {
	n.log(report{level: slog.LevelWarn, message: "pipestream: a handler ignores its context, and keeps its slot", subject: about})
}
