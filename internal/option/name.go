package option

import "errors"

// A Name is an option as a message spells it, such as "Options.MaxSIDs". It is an
// error only so that another error can wrap it, and so carry it as data:
//
//	fmt.Errorf("%d SIDs are open already (%w)", n, option.Name("Options.MaxSIDs"))
type Name string

func (n Name) Error() string { return string(n) }

// Of returns the option that err tells its reader to change, if there is one.
func Of(err error) (Name, bool) { return errors.AsType[Name](err) }
