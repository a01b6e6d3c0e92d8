// Command triwire is for trying, debugging and running the three protocols of
// this module. Start with
//
//	triwire demo
//
// Data goes to standard output and messages to standard error. The exit status
// is 0 for success, 1 for failure, 2 for wrong usage and 3 for a partial result.
package main
