package lazily

import (
	"container/heap"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/fifo"
)

// A ledger remembers the outcomes of a Server's commands, so that one which comes again does not run again.
//
// It has to forget, and so does a restart. So each receipt carries a ticket, which names the ledger, an
// identity and a moment. A peer that repeats a command shows a ticket from before it first sent that. If
// nothing of that identity's has been forgotten since, a command that is not remembered never ran.
//
// The first try may also come last, on a connection that the Server has yet to find broken. So a ticket
// names its connection too, and a repeat on another one keeps that from beginning any more commands.
type ledger struct {
	// These never change.
	maxOutcomes int
	secret      string // This tells the ledger from any other.
	opened      time.Time

	// mu guards the fields below, and those of every account.
	mu        sync.Mutex
	entries   map[commandKey]*ledgerEntry // These are running, or in an account.
	accounts  map[string]*account         // The key is an identity.
	channels  map[string]*ledgerChannel   // The key is a name.
	bySize    accountHeap
	outcomes  int    // This counts the entries of all accounts.
	forgotten moment // This is the latest of those of the accounts that were dropped.
}

// A moment is a time in the life of a ledger. The first is 1.
type moment int64

// A commandKey is a hash of all that makes two submits the same command.
type commandKey [sha256.Size]byte

// A ledgerEntry is one command that has begun.
type ledgerEntry struct {
	key      commandKey
	identity string
	began    moment

	done   chan struct{} // This is closed once reason is set.
	reason string        // This is empty if the command was applied.
}

// A ledgerChannel is one connection's way to the ledger.
type ledgerChannel struct {
	// These never change.
	identity string // The channel's outcomes and tickets are under this name.
	name     string // This cannot be guessed.

	abandoned bool // The peer has gone on to another connection. The ledger's lock guards this.
}

// An account has the outcomes of one identity. It is dropped when it has none.
type account struct {
	identity  string
	entries   fifo.Queue[*ledgerEntry]
	forgotten moment // No entry that was forgotten began later.
	index     int    // This is the account's place in the heap.
}

func newLedger(maxOutcomes int) *ledger {
	return &ledger{
		maxOutcomes: maxOutcomes,
		secret:      rand.Text(),
		opened:      time.Now(),
		entries:     make(map[commandKey]*ledgerEntry),
		accounts:    make(map[string]*account),
		channels:    make(map[string]*ledgerChannel),
	}
}

func (l *ledger) now() moment { return 1 + moment(time.Since(l.opened)) }

// open returns a channel for a peer of an identity. The caller has to close it.
func (l *ledger) open(identity string) *ledgerChannel {
	const nameLen = 13 // This many characters have 65 bits.
	c := &ledgerChannel{identity: identity, name: rand.Text()[:nameLen]}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.channels[c.name] = c
	return c
}

func (l *ledger) close(c *ledgerChannel) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.channels, c.name)
}

// ticket returns a ticket of a channel for the present moment.
func (l *ledger) ticket(c *ledgerChannel) string {
	return l.ticketPrefix(c.identity) + c.name + "." + strconv.FormatInt(int64(l.now()), 10)
}

// parseTicket returns what a ticket says, if this ledger gave it to that identity.
func (l *ledger) parseTicket(identity, ticket string) (channel string, issued moment, ok bool) {
	rest, isOurs := strings.CutPrefix(ticket, l.ticketPrefix(identity))
	channel, digits, _ := strings.Cut(rest, ".")
	n, err := strconv.ParseInt(digits, 10, 64)
	return channel, moment(n), isOurs && err == nil
}

func (l *ledger) ticketPrefix(identity string) string {
	const nameBytes = 12
	sum := sha256.Sum256([]byte(l.secret + identity))
	return hex.EncodeToString(sum[:nameBytes]) + "."
}

// keyOfSubmit returns the key of a command. It covers the payload, so that an ID which is used again, or
// guessed, for another command does not get the first one's outcome. Only a peer with an identity can
// have an idempotency key stand for any payload.
func keyOfSubmit(identity string, s *submit) commandKey {
	byKey := s.dedupe == dedupeByKey && s.idempotencyKey != ""
	id := s.id
	if byKey {
		id = s.idempotencyKey
	}

	hash := sha256.New()
	names := appendBool(nil, byKey)
	hash.Write(appendTexts(names, identity, s.source, s.namespace, s.name, id))
	if !byKey || identity == "" {
		hash.Write(s.payload.Payload)
	}
	return commandKey(hash.Sum(nil))
}

// begin returns the entry of a command. If that is new, the caller has to run the command and
// then call finish. The entry is nil for a command that may have run and been forgotten.
func (l *ledger) begin(c *ledgerChannel, s *submit) (entry *ledgerEntry, isNew bool) {
	key := keyOfSubmit(c.identity, s)
	ticket, isRepeat := strings.CutPrefix(s.target, repeatPrefix)

	l.mu.Lock()
	defer l.mu.Unlock()
	if known := l.entries[key]; known != nil {
		return known, false
	}

	if isRepeat {
		channel, issued, ok := l.parseTicket(c.identity, ticket)
		if !ok || l.forgottenLocked(c.identity) >= issued {
			return nil, false
		}
		if first := l.channels[channel]; first != nil && first != c {
			first.abandoned = true
		}
	} else if c.abandoned {
		return nil, false
	}

	entry = &ledgerEntry{key: key, identity: c.identity, began: l.now(), done: make(chan struct{})}
	l.entries[key] = entry
	return entry, true
}

// forgottenLocked returns a moment after which an identity has begun no command that is forgotten.
func (l *ledger) forgottenLocked(identity string) moment {
	if a := l.accounts[identity]; a != nil {
		return a.forgotten
	}
	return l.forgotten
}

// finish records the outcome of a command, and wakes those who sent it again.
func (l *ledger) finish(entry *ledgerEntry, reason string) {
	entry.reason = reason
	close(entry.done)

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.outcomes >= l.maxOutcomes {
		l.forgetOneLocked()
	}

	a := l.accounts[entry.identity]
	if a == nil {
		a = &account{identity: entry.identity, forgotten: l.forgotten}
		l.accounts[entry.identity] = a
		heap.Push(&l.bySize, a)
	}
	a.entries.Push(entry)
	heap.Fix(&l.bySize, a.index)
	l.outcomes++
}

// forgetOneLocked drops the oldest outcome of the identity that has the most, so that a flood of
// commands displaces only its sender's.
func (l *ledger) forgetOneLocked() {
	a := l.bySize[0]
	oldest := a.entries.Pop()
	delete(l.entries, oldest.key)
	l.outcomes--
	a.forgotten = max(a.forgotten, oldest.began)

	if a.entries.Len() > 0 {
		heap.Fix(&l.bySize, 0)
		return
	}
	heap.Pop(&l.bySize)
	delete(l.accounts, a.identity)
	l.forgotten = max(l.forgotten, a.forgotten)
}

// An accountHeap has the account with the most entries first. It implements [heap.Interface].
type accountHeap []*account

func (h *accountHeap) Len() int { return len(*h) }

func (h *accountHeap) Less(i, j int) bool { return (*h)[i].entries.Len() > (*h)[j].entries.Len() }

func (h *accountHeap) Swap(i, j int) {
	accounts := *h
	accounts[i], accounts[j] = accounts[j], accounts[i]
	accounts[i].index = i
	accounts[j].index = j
}

func (h *accountHeap) Push(item any) {
	a, _ := item.(*account)
	a.index = len(*h)
	*h = append(*h, a)
}

func (h *accountHeap) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return a
}
