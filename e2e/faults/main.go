// Command faults tests a cluster of three real nodes under crashes, pauses, network partitions and full disks.
//
// Clients on every node (workload.go) record what they ask and what they are told (history.go), while a seeded
// schedule applies one fault at a time (faults.go) and checks who serves meanwhile (probe.go). At the end of each round
// the copies must agree, and the history must be linearizable (check.go). Transactions run beside all that, and are audited
// during and after the faults (bank.go). The script "run" starts this program.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// patience bounds every wait for the cluster. It tells "never" from "slowly", and is no claim about speed.
const patience = 90 * time.Second

type options struct {
	binary, folder string
	seed           uint64
	rounds         int
	faults         []fault
}

func main() {
	opts, err := parseOptions()
	if err != nil {
		fmt.Fprintln(os.Stderr, "faults:", err)
		os.Exit(2)
	}
	if err := run(opts); err != nil {
		log.Fatalf("FAILED with --seed %d: %v", opts.seed, err)
	}
}

func parseOptions() (options, error) {
	opts := options{faults: allFaults}
	var names []string
	for _, f := range allFaults {
		names = append(names, f.name)
	}
	flag.StringVar(&opts.binary, "binary", "", "the firesteel binary; set by the script")
	flag.StringVar(&opts.folder, "folder", "", "for data folders and logs; set by the script")
	flag.Uint64Var(&opts.seed, "seed", 1, "decides the order of the faults, their victims and the clients' operations")
	flag.IntVar(&opts.rounds, "rounds", 1, "how often to go through the faults")
	flag.Func("only", "apply just these comma-separated `faults`: "+strings.Join(names, ", "), func(list string) error {
		opts.faults = nil
		for name := range strings.SplitSeq(list, ",") {
			index := slices.Index(names, name)
			if index < 0 {
				return fmt.Errorf("there is no fault %q", name)
			}
			opts.faults = append(opts.faults, allFaults[index])
		}
		return nil
	})
	flag.Parse()
	switch {
	case flag.NArg() > 0:
		return opts, fmt.Errorf("unexpected argument %q", flag.Arg(0))
	case opts.rounds < 1:
		return opts, errors.New("--rounds must be at least 1")
	case opts.binary == "" || opts.folder == "" || os.Getpid() != 1:
		return opts, errors.New("start this program with e2e/faults/run, which gives it namespaces of its own")
	}
	return opts, nil
}

// run leaves the nodes running: the kernel ends them with this process.
func run(opts options) error {
	journal, err := os.Create(filepath.Join(opts.folder, "test.log"))
	if err != nil {
		return err
	}
	// In UTC, like the nodes' logs.
	log.SetFlags(log.Ltime | log.Lmicroseconds | log.LUTC)
	log.SetOutput(io.MultiWriter(os.Stdout, journal))

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)

	started := time.Now()
	c, err := startCluster(ctx, opts.binary, opts.folder, abort)
	if err != nil {
		return err
	}
	measured := outages{}
	for number := 1; number <= opts.rounds; number++ {
		log.Printf("Round %d of %d, seed %d", number, opts.rounds, opts.seed)
		if err := runRound(ctx, c, opts, number, measured); err != nil {
			return fmt.Errorf("round %d: %w", number, err)
		}
	}
	measured.print()
	log.Printf("Passed in %.0f s", time.Since(started).Seconds())
	return context.Cause(ctx)
}

// runRound uses keys of its own, so that the cost of a check does not grow with the length of a soak.
func runRound(ctx context.Context, c *cluster, opts options, number int, measured outages) error {
	random := rand.New(rand.NewPCG(opts.seed, uint64(number)))
	load := startWorkload(ctx, c.nodes, int64(number)*keysPerRound, random, c.abort)
	r := &round{cluster: c, load: load, random: random, outages: measured}
	r.durable, r.mixed = r.openBank(ctx, "on disk", 2), r.openBank(ctx, "in both caches", 1)
	err := r.applyAll(ctx, opts.faults)
	r.durable.close()
	r.mixed.close()
	load.stop()
	if err == nil {
		// Nothing overwrites a key after this read, so a lost write has nowhere to hide.
		err = load.readEverything(ctx, c.nodes)
	}
	if err == nil {
		err = c.verify(ctx)
	}
	load.disconnect()

	// Whatever else went wrong, the history may tell why.
	h := load.history
	counts := count(h.operations)
	log.Print(counts)
	if err == nil {
		err = counts.enough()
	}
	if err = errors.Join(err, h.check(opts.folder)); err != nil {
		return errors.Join(err, h.save(filepath.Join(opts.folder, "history.txt")))
	}
	log.Printf("The history of each of the %d keys is linearizable", keysPerRound)
	return nil
}

// eventually repeats try until it succeeds, and gives its last error if that takes longer than patience.
func eventually(ctx context.Context, what string, try func(context.Context) error) error {
	const pause = 100 * time.Millisecond
	deadline := time.Now().Add(patience)
	for {
		err := try(ctx)
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %v for %s: %w", patience, what, err)
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func sleep(ctx context.Context, duration time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
	return context.Cause(ctx)
}
