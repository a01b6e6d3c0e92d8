package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"maps"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

const (
	maxItemLength = 100
	maxQty        = 1000
	maxCents      = 1_000_000_00
)

// An order is the value of the cell "orders/TENANT/NAME".
type order struct {
	Item  string `json:"item"`
	Qty   int    `json:"qty"`
	Cents int    `json:"cents"` // This is the price of one.
}

func (o order) units() int { return o.Qty }
func (o order) cost() int  { return o.Qty * o.Cents }

func (o order) validate() error {
	switch {
	case o.Item == "" || utf8.RuneCountInString(o.Item) > maxItemLength:
		return fmt.Errorf("an item has 1 to %d characters", maxItemLength)
	case o.Qty < 1 || o.Qty > maxQty:
		return fmt.Errorf("a quantity is from 1 to %d", maxQty)
	case o.Cents < 0 || o.Cents > maxCents:
		return fmt.Errorf("a price is from 0 to %d", maxCents/100)
	}
	return nil
}

// checkEdit accepts or refuses what a page writes. The page is shown the error.
func checkEdit(_ context.Context, current, proposed order) error {
	if proposed.Item != current.Item || proposed.Cents != current.Cents {
		return errors.New("only the quantity of an order can be changed")
	}
	return proposed.validate()
}

// openOrders adds a tenant's orders and totals to the graph, and keeps the orders in a file.
func openOrders(b *graph.Batch, dir, tenant string) (*graph.Collection[order], error) {
	path := filepath.Join(dir, tenant+".json")
	saved, err := load(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}

	orders, err := graph.NewCollection(b, []string{"orders", tenant},
		&graph.NodeOptions[order]{Type: lazily.JSONType[order](), Check: checkEdit})
	if err != nil {
		return nil, err
	}
	for name, o := range saved {
		if err := orders.Set(b, name, o); err != nil {
			return nil, err
		}
	}

	graph.NewSum(b, orders, order.units, &graph.NodeOptions[int]{Key: "totals/" + tenant + "/units"})
	graph.NewSum(b, orders, order.cost, &graph.NodeOptions[int]{Key: "totals/" + tenant + "/cents"})
	graph.NewEffect(b, func(t *graph.Tracker) error {
		current := maps.Collect(orders.All(t))
		t.After(func() {
			if err := save(path, current); err != nil {
				log.Print(err)
			}
		})
		return nil
	})
	return orders, nil
}

// load and save stand in for a database. A save that fails is logged, and made up for at the next change.
func load(path string) (orders map[string]order, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(data, &orders)
	return orders, err
}

func save(path string, orders map[string]order) error {
	data, err := json.Marshal(orders)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
