// Package filelock keeps two processes from using one file.
package filelock
