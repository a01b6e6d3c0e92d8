package transfer

// maxCommits is how many files may be waiting for the disk. A sync takes
// milliseconds, and those that overlap share that wait, which makes a folder of
// small files several times as fast.
const maxCommits = 32

// A commit is a file that is being finished on a goroutine of its own.
type commit struct {
	file *resultFile // belongs to that goroutine until done is closed
	done chan struct{}
}

// startCommit finishes file in the background. The file is recorded later, after
// all that were started before it.
func (t *Transfer) startCommit(file *resultFile) {
	if t.commits.Len() == maxCommits {
		t.awaitOldestCommit()
	}

	isWhole := file.err == nil && !file.partial
	done := make(chan struct{})
	t.commits.Push(commit{file: file, done: done})
	go func() {
		defer close(done)
		file.finish()
	}()

	// A file with failures is recorded at once, so that its lines in the closing
	// list come before those of the next file.
	if !isWhole {
		t.awaitCommits()
	}
}

// recordCommitted records the oldest files as far as they are finished, and does not wait.
func (t *Transfer) recordCommitted() {
	for t.commits.Len() > 0 {
		select {
		case <-t.commits.At(0).done:
			t.awaitOldestCommit()
		default:
			return
		}
	}
}

// awaitCommits returns once every file that was started is finished and recorded.
func (t *Transfer) awaitCommits() {
	for t.commits.Len() > 0 {
		t.awaitOldestCommit()
	}
}

func (t *Transfer) awaitOldestCommit() {
	oldest := t.commits.Pop()
	<-oldest.done
	t.record(oldest.file)
}
