// Package datav1 has the messages of PipeStream's data layers. Package
// pipestream/data sends and receives them.
package datav1
