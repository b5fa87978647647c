package main

// Probes ask for every key, to learn whether a node serves. Their operations go into the history like any other.

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
)

// awaitService waits until each of the nodes has read and written every key.
func (w *workload) awaitService(ctx context.Context, nodes []*node) error {
	return w.forEveryKey(nodes, func(s *station, key int64) error {
		// The get comes first, or the put would hide a write that the fault has lost.
		if err := w.insist(ctx, s, get, key); err != nil {
			return err
		}
		return w.insist(ctx, s, put, key)
	})
}

func (w *workload) readEverything(ctx context.Context, nodes []*node) error {
	return w.forEveryKey(nodes, func(s *station, key int64) error { return w.insist(ctx, s, get, key) })
}

// requireRefusal requires that the node answers a get and a put of every key with an error that names the cause.
func (w *workload) requireRefusal(ctx context.Context, n *node) error {
	results := make(chan error)
	for _, k := range []kind{get, put} {
		go func() {
			results <- w.forEveryKey([]*node{n}, func(s *station, key int64) error {
				switch err := w.ask(ctx, s, k, key); {
				case err == nil:
					return fmt.Errorf("%s served key %d while it was cut off", n, key)
				case !refusedFor(err, noMajority):
					return fmt.Errorf("%s did not refuse key %d for want of a majority: %w", n, key, err)
				}
				return nil
			})
		}()
	}
	return cmp.Or(<-results, <-results)
}

// requireLoss requires that the nodes read every persistent key, and call every other one lost.
func (w *workload) requireLoss(ctx context.Context, nodes []*node) error {
	return w.forEveryKey(nodes, func(s *station, key int64) error {
		if cacheOf(key) == onDisk {
			return w.insist(ctx, s, get, key)
		}
		return eventually(ctx, fmt.Sprintf("%s to call key %d lost", s.node, key), func(ctx context.Context) error {
			err := w.ask(ctx, s, get, key)
			if err == nil {
				w.abort(fmt.Errorf("%s served key %d, which died with the cluster", s.node, key))
			} else if refusedFor(err, lostPartition) {
				return nil
			}
			return cmp.Or(err, context.Cause(ctx))
		})
	})
}

// requireAllButValues requires a get and a remove of every key, and a put where a full disk does not excuse it.
func (w *workload) requireAllButValues(ctx context.Context, nodes []*node) (refusals int64, err error) {
	var refused atomic.Int64
	err = w.forEveryKey(nodes, func(s *station, key int64) error {
		for _, k := range []kind{get, remove} {
			if err := w.insist(ctx, s, k, key); err != nil {
				return err
			}
		}
		return eventually(ctx, fmt.Sprintf("%s to take or refuse key %d", s.node, key), func(ctx context.Context) error {
			if err := w.ask(ctx, s, put, key); cacheOf(key) == inMemory || !refusedFor(err, fullDisk) {
				return err
			}
			refused.Add(1)
			return nil
		})
	})
	return refused.Load(), err
}

func (w *workload) insist(ctx context.Context, s *station, k kind, key int64) error {
	what := fmt.Sprintf("%s to serve key %d", s.node, key)
	return eventually(ctx, what, func(ctx context.Context) error { return w.ask(ctx, s, k, key) })
}

// forEveryKey runs all probes at once, waits for them all, and gives the first error.
func (w *workload) forEveryKey(nodes []*node, probe func(*station, int64) error) (first error) {
	results := make(chan error)
	for _, n := range nodes {
		for index := range int64(keysPerRound) {
			go func() { results <- probe(w.stations[n], w.firstKey+index) }()
		}
	}
	for range len(nodes) * keysPerRound {
		first = cmp.Or(first, <-results)
	}
	return first
}
