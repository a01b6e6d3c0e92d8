package gs1

// A sidHeap holds SIDs, each with a key, and gives out the one with the least
// key first. Its zero value is empty.
type sidHeap []keyedSID

type keyedSID struct {
	key uint64
	sid uint64
}

// first returns the item with the least key. The heap must not be empty.
func (h sidHeap) first() keyedSID { return h[0] }

func (h *sidHeap) push(item keyedSID) {
	*h = append(*h, item)
	items := *h
	for i := len(items) - 1; i > 0; {
		parent := (i - 1) / 2
		if items[parent].key <= items[i].key {
			return
		}
		items[parent], items[i] = items[i], items[parent]
		i = parent
	}
}

// pop removes the first item.
func (h *sidHeap) pop() {
	last := len(*h) - 1
	(*h)[0] = (*h)[last]
	*h = (*h)[:last]

	items := *h
	for i := 0; 2*i+1 < len(items); {
		child := 2*i + 1
		if child+1 < len(items) && items[child+1].key < items[child].key {
			child++
		}
		if items[i].key <= items[child].key {
			return
		}
		items[i], items[child] = items[child], items[i]
		i = child
	}
}
