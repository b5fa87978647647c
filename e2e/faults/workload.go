package main

// Each node has two kinds of clients. Writers wait for every answer, which keeps writes of unknown outcome few: the
// cost of the check grows steeply with them. The reader waits for none, so a node that is paused or cut off keeps being
// asked for keys that the others have since overwritten. That is where a stale read would show.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	keysPerRound   = 48
	writersPerNode = 4
	// The pauses keep the load to a few hundred operations a second.
	writerPause = 40 * time.Millisecond
	readerPause = 20 * time.Millisecond
	// answerTimeout outlasts the 15 s for which a node retries, so that the node's own error is recorded.
	answerTimeout = 30 * time.Second
	// readerTimeout bounds how many gets of one key overlap, which also costs the check dearly.
	readerTimeout = 3 * time.Second
	// progressStep is how many answers the writers of each node must get between two faults.
	progressStep = 100
)

type workload struct {
	history  *history
	firstKey int64
	// lastValue makes every written value unique, so that a get names the write that it saw.
	lastValue atomic.Int64
	stations  map[*node]*station
	abort     context.CancelCauseFunc

	cancel  context.CancelFunc
	running sync.WaitGroup
}

// A station is what the clients of one node share.
type station struct {
	node *node
	// seen has the value that each key was last known here to hold, for compare-and-sets to expect.
	seen [keysPerRound]atomic.Int64
	// answered counts the answers to writers.
	answered atomic.Int64
	// The reader has a connection of its own, so that its backlog holds up nobody else.
	shared, reader line
}

// A line is a connection that is made anew once it has broken.
type line struct {
	mutex      sync.Mutex
	connection *connection
}

func (l *line) connect(ctx context.Context, n *node) (*connection, error) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	var err error
	if l.connection == nil || l.connection.broken.Err() != nil {
		l.connection, err = dial(ctx, n.host+":"+clientPort)
	}
	return l.connection, err
}

func (l *line) hangUp() {
	if l.connection != nil {
		l.connection.fail(net.ErrClosed)
	}
}

func startWorkload(ctx context.Context, nodes []*node, firstKey int64, random *rand.Rand, abort context.CancelCauseFunc) *workload {
	w := &workload{history: &history{origin: time.Now()}, firstKey: firstKey, stations: map[*node]*station{}, abort: abort}
	ctx, w.cancel = context.WithCancel(ctx)
	fork := func() *rand.Rand { return rand.New(rand.NewPCG(random.Uint64(), random.Uint64())) }
	for _, n := range nodes {
		s, forReader := &station{node: n}, fork()
		w.stations[n] = s
		w.spawn(func() { w.runReader(ctx, s, forReader) })
		for range writersPerNode {
			forWriter := fork()
			w.spawn(func() { w.runWriter(ctx, s, forWriter) })
		}
	}
	return w
}

func (w *workload) spawn(task func()) {
	w.running.Add(1)
	go func() {
		defer w.running.Done()
		task()
	}()
}

// stop ends the readers and writers. Probes still work afterwards.
func (w *workload) stop() {
	w.cancel()
	w.running.Wait()
}

func (w *workload) disconnect() {
	for _, s := range w.stations {
		s.shared.hangUp()
		s.reader.hangUp()
	}
}

func (w *workload) runReader(ctx context.Context, s *station, random *rand.Rand) {
	for sleep(ctx, readerPause) == nil {
		r := request{kind: get, key: w.firstKey + random.Int64N(keysPerRound)}
		if c, err := s.reader.connect(ctx, s.node); err == nil {
			w.spawn(func() { _ = w.perform(ctx, s, c, r, readerTimeout) })
		}
	}
}

func (w *workload) runWriter(ctx context.Context, s *station, random *rand.Rand) {
	// A put hides what came before it, so puts are the fewest.
	mix := []kind{get, get, put, compareAndSet, compareAndSet, compareAndSet}
	for sleep(ctx, writerPause/2+time.Duration(random.Int64N(int64(writerPause)))) == nil {
		if w.ask(ctx, s, mix[random.IntN(len(mix))], w.firstKey+random.Int64N(keysPerRound)) == nil {
			s.answered.Add(1)
		}
	}
}

// ask performs one operation. Without a connection nothing is sent, and so nothing recorded.
func (w *workload) ask(ctx context.Context, s *station, k kind, key int64) error {
	c, err := s.shared.connect(ctx, s.node)
	if err != nil {
		return err
	}
	r := request{kind: k, key: key}
	if k == put || k == compareAndSet {
		r.value = w.lastValue.Add(1)
	}
	if k == compareAndSet {
		if r.expected = s.seen[key-w.firstKey].Load(); r.expected == absent {
			r.kind = put
		}
	}
	return w.perform(ctx, s, c, r, answerTimeout)
}

// perform sends the request and records what came of it.
func (w *workload) perform(ctx context.Context, s *station, c *connection, r request, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	o := operation{request: r, node: s.node.name, start: w.history.now()}
	o.answer, o.err = c.call(ctx, r, noTransaction)
	o.end = w.history.now()
	w.history.record(o)

	switch seen := &s.seen[r.key-w.firstKey]; {
	case errors.Is(o.err, errMalformed):
		w.abort(fmt.Errorf("%s: %w", s.node, o.err))
	case o.err != nil:
	case r.kind == get:
		seen.Store(o.answer.value)
	case r.kind == put || o.answer.swapped:
		seen.Store(r.value)
	}
	return o.err
}

// recordReset runs a command that empties the memory-only cache. To the history that is a put of nothing to each key.
func (w *workload) recordReset(command func() error) error {
	start := w.history.now()
	err := command()
	end := w.history.now()
	for key := w.firstKey; key < w.firstKey+keysPerRound; key++ {
		if cacheOf(key) == inMemory {
			w.history.record(operation{request: request{kind: put, key: key, value: absent}, node: "reset-lost", start: start, end: end, err: err})
		}
	}
	return err
}

// awaitProgress waits until the writers of each of the nodes have had progressStep further answers.
func (w *workload) awaitProgress(ctx context.Context, nodes []*node) error {
	goals := map[*node]int64{}
	for _, n := range nodes {
		goals[n] = w.stations[n].answered.Load() + progressStep
	}
	return eventually(ctx, "the clients to make progress", func(context.Context) error {
		for n, goal := range goals {
			if missing := goal - w.stations[n].answered.Load(); missing > 0 {
				return fmt.Errorf("those of %s lack %d of %d answers", n, missing, progressStep)
			}
		}
		return nil
	})
}
