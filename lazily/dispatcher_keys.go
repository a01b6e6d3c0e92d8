package lazily

// A catalogState is the part of a dispatcher that serves grants by prefix. The dispatcher's lock guards it.
type catalogState struct {
	// catalog is nil until a peer needs it, and again when the graph is replaced. Meanwhile
	// every peer that reads by a prefix is due a Snapshot, and making that makes the catalog.
	catalog      *catalog
	catalogSince uint64 // This was the count of publish when the catalog was adopted.

	// recorded are what was published since the making of a catalog began, while isRecording.
	recorded    []*Delta
	isRecording bool
}

// currentCatalog returns the catalog or nil, and the count of publish from which it is in use.
func (d *dispatcher) currentCatalog() (keys *catalog, since uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.catalog, d.catalogSince
}

// keyOf reads a catalog that the dispatcher may be changing.
func (d *dispatcher) keyOf(keys *catalog, id NodeID) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return keys.keyOf(id)
}

// startRecording keeps what is published from here on for adoptCatalog, and returns the count of publish.
func (d *dispatcher) startRecording() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isRecording = true
	return d.published
}

func (d *dispatcher) stopRecording() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isRecording = false
	d.recorded = nil
}

// adoptCatalog puts to use the catalog of a Snapshot that was taken while recording, and returns the
// count of publish. If the graph was replaced meanwhile, the peers that need one are due another Snapshot.
func (d *dispatcher) adoptCatalog(keys *catalog) (since uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()

	isCurrent := keys.catchUp(d.recorded)
	for a := range d.private {
		a.epoch = keys.epoch
	}
	if !isCurrent {
		d.dropCatalogLocked()
		return d.published
	}
	d.catalog = keys
	d.catalogSince = d.published
	return d.published
}

// dropCatalogLocked forgets the keys, and makes a Snapshot due to each peer that reads by them.
func (d *dispatcher) dropCatalogLocked() {
	d.catalog = nil
	for a := range d.private {
		a.startOverLocked()
	}
}

// advanceCatalogLocked returns the catalog by which to route a Delta, with the Delta's epoch.
// It returns nil if there is none, or if the Delta does not lead on from it.
func (d *dispatcher) advanceCatalogLocked(delta *Delta) *catalog {
	if d.catalog == nil || delta.Epoch <= d.catalog.epoch {
		return nil
	}
	if delta.BaseEpoch != d.catalog.epoch {
		d.dropCatalogLocked()
		return nil
	}
	d.catalog.epoch = delta.Epoch
	return d.catalog
}

// epochFor returns the epoch by which the peer of an order is to know a Snapshot.
func (d *dispatcher) epochFor(order snapshotOrder, producerEpoch uint64) uint64 {
	if !order.audience.isPrivate() {
		return producerEpoch
	}
	d.mu.Lock()
	defer d.mu.Unlock()

	// Each Delta for the audience takes one epoch, and those that the Snapshot lacks end the backlog.
	epoch := order.audience.epoch
	if order.backlog.audience != order.audience {
		return epoch // The Snapshot will not be sent to this peer.
	}
	deltas := &order.backlog.deltas
	for i := deltas.Len() - 1; i >= 0 && deltas.At(i).producerEpoch > producerEpoch; i-- {
		epoch--
	}
	return epoch
}
