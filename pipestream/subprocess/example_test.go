package subprocess_test

import (
	"context"
	"log"
	"os"
	"os/exec"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/subprocess"
)

// Two copies of a model serve all senders, with up to 32 parts at a time.
func Example() {
	cmd := exec.Command("python3", "embed.py")
	cmd.Stderr = os.Stderr
	model := subprocess.New(cmd, &subprocess.Options{MaxProcesses: 2, BatchSize: 32})
	defer model.Close()

	server := &pipestream.Server{TLSConfig: pipestreamtest.ServerTLS(), Handler: model}
	if err := server.ListenAndServe(context.Background(), "localhost:4433"); err != nil {
		log.Print(err)
	}
}
