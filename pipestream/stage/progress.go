package stage

import (
	"bytes"
	"context"
	"io"
)

// progress is the first parts of a Parse, which need not run again after a deferral.
type progress struct {
	// Checksum is that of the entity that was split.
	Checksum []byte `json:"checksum"`
	Counts   counts `json:"counts"`
	Results  []byte `json:"results"`
}

// pause returns the pause of the entity, for one that a step has asked for with err. The
// parts that have ended are saved with it, if no stage holds them and their results fit.
func (s *parsing) pause(ctx context.Context, step string, err error) error {
	canSave := s.treeNode.Kept() == 0 && s.tally.results.Len() <= int64(maxHeaderBytes(ctx))
	if !canSave {
		return s.marks.pause(ctx, step, err)
	}

	results, readErr := io.ReadAll(s.tally.results.Reader())
	if readErr != nil {
		return readErr
	}
	saved := &progress{Checksum: s.input.Checksum[:], Counts: s.tally.counts, Results: results}
	state, fits := bookmarks{Progress: saved}.encode(ctx, step, stoppingPointOf(err))
	if !fits {
		return s.marks.pause(ctx, step, err)
	}
	return withState(err, state)
}

// resume fills the tally with the progress that was saved, if that is of this very payload.
func (s *parsing) resume() error {
	saved := s.marks.Progress
	if saved == nil || !saved.isOf(s.input) {
		return nil
	}
	saved.Counts.Report.limit = s.tally.Report.limit
	s.tally.counts = saved.Counts
	s.treeNode.Miss(saved.Counts.Report.Missing - saved.Counts.Failed)
	_, err := s.tally.results.Write(saved.Results)
	return err
}

// isOf reports whether p is sound, and comes from splitting e.
func (p *progress) isOf(e *entity) bool {
	c := &p.Counts
	namesAFailure := c.Failed == 0 || len(c.Report.Failures.First) > 0
	addsUp := 0 <= c.Failed && c.Failed <= c.Parts && c.Failed <= c.Report.Missing
	return namesAFailure && addsUp && bytes.Equal(p.Checksum, e.Checksum[:])
}
