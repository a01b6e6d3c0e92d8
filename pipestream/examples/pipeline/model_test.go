package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"time"
	"unicode/utf8"

	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

// serveModel stands in for model.py. Its result for a chunk is a line with the chunk's ID, and then its text.
func serveModel(flaky bool) {
	time.Sleep(100 * time.Millisecond) // It loads.
	input := bufio.NewReader(os.Stdin)
	for {
		line, err := input.ReadBytes('\n')
		if err != nil {
			return
		}
		var request struct {
			Size, Index, Attempt, More int
			Metadata                   map[string]string
		}
		Must(0, json.Unmarshal(line, &request))
		text := make([]byte, request.Size)
		Must(io.ReadFull(input, text))
		if request.More == 0 {
			time.Sleep(2 * time.Millisecond) // A batch costs the same at any size.
		}

		id := fmt.Sprintf("[%s#%d]\n", request.Metadata["path"], request.Index)
		mayFail := flaky && request.Attempt == 1
		switch {
		case !utf8.Valid(text):
			fmt.Println(`{"error":"the text is not UTF-8","permanent":true}`)
		case mayFail && request.Index == 30:
			fmt.Fprintln(os.Stderr, "the model has crashed")
			os.Exit(1)
		case mayFail && crc32.ChecksumIEEE([]byte(id))%16 == 0:
			fmt.Println(`{"error":"the model is out of memory"}`)
		default:
			fmt.Printf("{\"size\":%d}\n%s%s", len(id)+len(text), id, text)
		}
	}
}
