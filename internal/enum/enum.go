// Package enum names the values of small integer types.
package enum

import "strconv"

// Name returns names[v], or "typeName(v)" for a value that has none.
func Name[T ~uint8](v T, typeName string, names ...string) string {
	if int(v) >= len(names) || names[v] == "" {
		return typeName + "(" + strconv.Itoa(int(v)) + ")"
	}
	return names[v]
}
