package claimdb

import (
	"errors"
	"fmt"
)

// ErrDamaged matches the error of a store whose database is damaged, missing or older than
// its payloads. The error says how to go on, and no payload has been removed because of it.
var ErrDamaged = errors.New("the store is damaged")

// damagedf returns an error that says what is wrong with the database, and how to go on.
func damagedf(format string, args ...any) error {
	return fmt.Errorf("%w: %w: restore %s from a backup, or move the whole folder aside to start without its claims",
		ErrDamaged, fmt.Errorf(format, args...), databaseName)
}
