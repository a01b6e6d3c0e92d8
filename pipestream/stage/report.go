package stage

import (
	"slices"
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

const (
	// maxLineBytes bounds each line under [KeyFailures].
	maxLineBytes = 500
	// leftOutMark follows the name in the line of a file that was left out.
	leftOutMark = ": left out: "
)

// A report tells a sender which parts its result lacks. The exported fields are stored in a bookmark.
type report struct {
	Missing  int64 `json:"missing"`
	Skipped  int64 `json:"skipped"`
	Failures lines `json:"failures"`
	LeftOut  lines `json:"left_out"`

	limit int // bounds the text under KeyFailures
}

// lines are the first lines of a list that may be of any length.
type lines struct {
	First []string `json:"first"`
	Bytes int      `json:"bytes"`
}

// add appends a line, unless it does not fit in limit bytes. The first is always kept.
func (l *lines) add(line string, limit int) {
	l.Bytes += len(line) + 1
	if l.Bytes <= limit || len(l.First) == 0 {
		l.First = append(l.First, line)
	}
}

func printableLine(text string) string {
	return printable.String(text[:min(len(text), maxLineBytes)])
}

// addFailure notes a part that is missing. The text of failure names it.
func (r *report) addFailure(failure error) {
	r.Missing++
	r.Failures.add(printableLine(failure.Error()), r.limit)
}

// addSkip notes a file that was left out.
func (r *report) addSkip(path, why string) {
	r.Skipped++
	name := strconv.Quote(path[:min(len(path), maxLineBytes)])
	r.LeftOut.add(name+leftOutMark+printableLine(why), r.limit)
}

// addHeader takes over the report in the header of a result. A line that has
// only a number for a name gets that of the result's part in front, if there is one.
func (r *report) addHeader(h pipestream.Header, partName string) {
	r.Missing += countIn(h, KeyMissing)
	r.Skipped += countIn(h, KeySkipped)
	for line := range strings.Lines(h.Metadata[KeyFailures]) {
		line = strings.TrimSuffix(line, "\n")
		name, err := strconv.QuotedPrefix(line)
		if err != nil && partName != "" {
			line = partName + ", " + line
		}
		if err == nil && strings.HasPrefix(line[len(name):], leftOutMark) {
			r.LeftOut.add(line, r.limit)
		} else {
			r.Failures.add(line, r.limit)
		}
	}
}

func (r *report) isEmpty() bool { return r.Missing == 0 && r.Skipped == 0 }

// writeTo returns h with the report in its metadata. Files that were left out never crowd out failures.
func (r *report) writeTo(h pipestream.Header) pipestream.Header {
	if r.isEmpty() {
		return h
	}
	var listed lines
	for _, line := range slices.Concat(r.Failures.First, r.LeftOut.First) {
		listed.add(line, r.limit)
	}

	h = withMetadata(h, map[string]string{KeyFailures: strings.Join(listed.First, "\n")})
	for key, count := range map[string]int64{KeyMissing: r.Missing, KeySkipped: r.Skipped} {
		delete(h.Metadata, key)
		if count > 0 {
			h.Metadata[key] = strconv.FormatInt(count, 10)
		}
	}
	return h
}

// countIn returns the count under a key of the metadata. One that is missing, malformed or negative is 0.
func countIn(h pipestream.Header, key string) int64 {
	text, ok := h.Metadata[key]
	if !ok {
		return 0
	}
	count, _ := strconv.ParseInt(text, 10, 32)
	return max(count, 0)
}

func isReportKey(key string) bool {
	return key == KeyMissing || key == KeySkipped || key == KeyFailures
}

// hasOwnReport reports whether the header of a result has a report that is not just its input's.
func hasOwnReport(result, input pipestream.Header) bool {
	text := result.Metadata[KeyFailures]
	hasCount := countIn(result, KeyMissing) > 0 || countIn(result, KeySkipped) > 0
	return text != "" && hasCount && text != input.Metadata[KeyFailures]
}

// withReportOf returns h with the report of an earlier result too, unless it has that already.
func withReportOf(h, earlier pipestream.Header) pipestream.Header {
	text := earlier.Metadata[KeyFailures]
	if strings.Contains(h.Metadata[KeyFailures], text) {
		return h
	}
	both := report{limit: max(len(text)+1, defaultMaxReportBytes)}
	both.addHeader(earlier, "")
	if h.Metadata[KeyFailures] != "" {
		both.addHeader(h, "")
	}
	return both.writeTo(h)
}
