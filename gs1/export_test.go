package gs1

// BeforeJournalWrites has an idle feed on disk call hook before each write to its current segment.
func BeforeJournalWrites(f *Feed, hook func()) {
	out := f.journal.file
	out.file = hookedFile{out.file, hook}
}

type hookedFile struct {
	writableFile
	hook func()
}

func (f hookedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.hook()
	return f.writableFile.WriteAt(p, offset)
}

// Remembered counts the SIDs in a feed's index, and the entries that it has for views.
func Remembered(f *Feed) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	v := f.views
	return len(f.log.index.tracks) + len(v.named) + len(v.clients) + len(v.members) + len(v.watchers)
}

// Endings counts the ends of SIDs that a feed holds memory for.
func Endings(f *Feed) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sids.endings.Len()
}
