package transfer

import (
	"errors"
	"io"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// A slowFile is an output.File whose Commit returns what it is sent on outcome.
type slowFile struct {
	io.Writer
	outcome   chan error
	discarded bool
}

func (f *slowFile) Commit(string) error { return <-f.outcome }
func (f *slowFile) Discard()            { f.discarded = true }

func TestCommitsOverlapAndAreRecordedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var want, recorded []string
		transfer := &Transfer{In: &Input{isFolder: true}}
		transfer.OnFile = func(source Source, _ error) { recorded = append(recorded, source.Name) }

		var files []*slowFile
		for i := range maxCommits + 1 {
			files = append(files, &slowFile{outcome: make(chan error)})
			want = append(want, strconv.Itoa(i))
		}
		go func() {
			for i, file := range files {
				transfer.startCommit(&resultFile{source: Source{Name: want[i]}, out: file})
			}
			transfer.awaitCommits()
		}()

		for _, file := range files[1:maxCommits] {
			file.outcome <- nil
		}
		synctest.Wait()
		require.Empty(t, recorded, "the first file is not on the disk yet")
		select {
		case files[maxCommits].outcome <- nil:
			t.Fatal("too many commits are under way")
		default:
		}

		files[0].outcome <- errors.New("cannot sync")
		files[maxCommits].outcome <- nil
		synctest.Wait()
		require.Equal(t, want, recorded)
		require.Equal(t, Counts{Files: len(files), Failed: 1}, transfer.Counts())
		require.Equal(t, []string{"0: cannot sync"}, transfer.failures)
		require.True(t, files[0].discarded)
	})
}
