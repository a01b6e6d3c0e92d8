package gs1_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/triwire/triwire/gs1"
)

func ExampleWriter() {
	w := gs1.NewWriter(os.Stdout, &gs1.WriterOptions{CRC: true})
	err := w.Write(
		gs1.Frame{SID: 1, Seq: 0, Kind: gs1.KindDoc, Payload: []byte("{}")},
		gs1.Frame{SID: 1, Seq: 1, Kind: gs1.KindRow, Payload: []byte("[1 2]"), Final: true},
	)
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// @frame{v=1 sid=1 seq=0 kind=doc len=2 crc=a3a6bf43}
	// {}
	// @frame{v=1 sid=1 seq=1 kind=row len=5 crc=0191a9db final=true}
	// [1 2]
}

func ExampleReader() {
	stream := strings.NewReader("@frame{v=1 sid=7 seq=0 kind=doc len=8}\n{step=1}\n" +
		"@frame{v=1 sid=7 seq=1 kind=42 len=2}\nhi\n")

	for f, err := range gs1.NewReader(stream, nil).All() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d %s %s\n", f.Seq, f.Kind, f.Payload)
	}
	// Output:
	// 0 doc {step=1}
	// 1 unknown(42) hi
}

// A frame that fails its CRC is skipped, and the stream goes on.
func ExampleReader_corruptFrame() {
	stream := strings.NewReader("@frame{v=1 sid=1 seq=0 kind=doc len=2 crc=a1b2c3d4}\n{}\n" +
		"@frame{v=1 sid=1 seq=1 kind=ping len=0}\n\n")

	for f, err := range gs1.NewReader(stream, nil).All() {
		switch {
		case errors.Is(err, gs1.ErrCRC):
			fmt.Println(err)
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println(f.Kind)
		}
	}
	// Output:
	// gs1: frame at byte 0 (sid 1, seq 0): crc is a3a6bf43, header says a1b2c3d4
	// ping
}
