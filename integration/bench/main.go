// Bench holds triwire against its peers, and prints a line for each row of
// docs/performance.md. Run it with make bench.
//
//	bench [-trials N] [-scale X] [-profile FILE] [ID or first letter of IDs...]
package main

import (
	"flag"
	"fmt"
	"os"
	"runtime/pprof"
	"strings"
)

// rows lists the comparisons, each as its ID, work, target, unit and set-up.
var rows = []row{
	{"G1", "read, 64 B", 0.15, seconds, readFrames(64)},
	{"G2", "read, 64 KiB", 0.8, seconds, readFrames(64 << 10)},
	{"G3", "write, 64 B", 0.2, seconds, writeFrames},
	{"G4", "hash, 100 KB", 3, seconds, hashState},
	{"G5", "parse, diff, hash: 10 MB, 1 MB", 0.7, byteRate, growDocument},
	{"L1", "decode JSON, 100 ops", 2, seconds, againstCrate("decode", 100, 8)},
	{"L2", "decode JSON, 64 KiB", 4, seconds, againstCrate("decode", 1, 64<<10)},
	{"L3", "encode JSON, 64 KiB", 5, seconds, againstCrate("encode", 1, 64<<10)},
	{"L4", "postcard both ways, 100 ops", 1.2, seconds, againstCrate("postcard", 100, 8)},
	{"L5", "set, apply: 1M nodes, 1,000", 0.5, seconds, growGraph},
	{"L6", "1 KiB to 1,000 peers", 0.7, seconds, fanOut},
	{"L7", "connect: 2,000 tenants, 200", 0.7, seconds, growTenants},
	{"P1", "1 KiB, against quic-go", 0.85, rate, entities(1<<10, bareQUIC)},
	{"P2", "1 MiB, against quic-go", 1, byteRate, entities(1<<20, bareQUIC)},
	{"P3", "1 MiB, against gRPC", 0.7, byteRate, entities(1<<20, grpcStream)},
	{"P4", "p90 on a lossy link", 1.2, seconds, lossyLatency},
	{"P5", "collection: 1M parts, 100,000", 0.9, rate, growCollection},
	{"P6", "peak memory: 10 GiB, 1 GiB", 0.8, memory, growPayload},
	{"S1", "pool: four processors, one", 3.6, rate, growPool},
	{"S2", "64 KiB through JetStream", 0.6, rate, throughGateway},
}

func main() {
	runChild()

	var s settings
	flag.IntVar(&s.trials, "trials", 0, "how often each side runs (default 9, and 3 where it is slow)")
	flag.Float64Var(&s.scale, "scale", 1, "the share of each row's work to do; figures count only at 1")
	profile := flag.String("profile", "", "write a CPU profile to this `file`")
	flag.StringVar(&s.only, "only", "", "run only one `side`, ours or peer, as for a profile")
	flag.Parse()

	chosen, err := chooseRows(flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	if *profile != "" {
		file := must(os.Create(*profile))
		check(pprof.StartCPUProfile(file))
		defer pprof.StopCPUProfile()
	}
	for _, r := range chosen {
		fmt.Println(r.measure(s))
	}
}

// chooseRows returns the rows whose IDs start with each prefix in turn, or all rows if there is no prefix.
func chooseRows(prefixes []string) ([]row, error) {
	if len(prefixes) == 0 {
		return rows, nil
	}
	var chosen []row
	for _, prefix := range prefixes {
		before := len(chosen)
		for _, r := range rows {
			if strings.HasPrefix(r.id, prefix) {
				chosen = append(chosen, r)
			}
		}
		if len(chosen) == before {
			return nil, fmt.Errorf("there is no row %s", prefix)
		}
	}
	return chosen, nil
}

// check ends the run at the first fault, since no figure would mean anything after it.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

// must is check for a call that also has a result.
func must[T any](v T, err error) T {
	check(err)
	return v
}

// expect ends the run unless a side did the work that it was timed for.
func expect(ok bool, what string) {
	if !ok {
		panic("expected " + what)
	}
}
