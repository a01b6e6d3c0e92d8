// Package subprocess makes a [pipestream.Handler] of a program that stays running, such as
// one that takes long to load a model.
//
//	model := subprocess.New(exec.Command("python3", "embed.py"), &subprocess.Options{BatchSize: 32})
//	defer model.Close()
//
// # Protocol
//
// For each part, the command reads a line of JSON from its standard input, and then size bytes:
//
//	{"size":5,"doc_id":"book-1","content_type":"text/plain","metadata":{"path":"a.txt"},"index":0,"attempt":1,"more":0}
//
// The metadata includes that of the trees above the part. index is the part's position in its
// own tree, from 0, and attempt counts from 1. more is how many parts of this batch follow at once.
//
// The command answers each part in order on its standard output, before or after it has read
// the rest of the batch. An answer is one of these lines, and after the first come N bytes:
//
//	{"size":N}
//	{"error":"why"}
//	{"error":"why","permanent":true}
//
// The last says that no retry can help. The command flushes its output, prints nothing else
// there, and exits when its input ends. In Python:
//
//	while line := sys.stdin.buffer.readline():
//	    result = model(sys.stdin.buffer.read(json.loads(line)["size"]))
//	    sys.stdout.buffer.write(b'{"size":%d}\n' % len(result) + result)
//	    sys.stdout.buffer.flush()
//
// # Failures
//
// A process that exits, answers nonsense or hangs is replaced. That fails the parts that it
// has read and not answered, with the end of its standard error. It has hung once it has given
// no answer for as long as the timeout of the part that is next. Time that the part spent in a
// queue is held against neither, nor is the time before the process's first read.
//
// Once three in a row have ended without reading, parts fail at once with the error of the
// last, and the command is tried again a second later.
//
// On systems other than Linux and macOS, it cannot be told what a process has read. There it
// fails all the parts that were written to it, and is taken to be starting until its first answer.
// On Windows only the command itself is ended, and not the processes that it has started.
package subprocess
