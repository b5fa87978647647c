package main

import (
	"bytes"
	"fmt"
	"os"
	"sync"
	"time"
)

type kind int

const (
	get kind = iota
	put
	compareAndSet
	remove
)

// absent is the value of a key that has no entry. No client writes or expects it.
const absent = 0

type request struct {
	kind                 kind
	key, expected, value int64
}

type answer struct {
	// value is what a get found.
	value int64
	// swapped says that a compare-and-set found what it expected, or that a remove found an entry.
	swapped bool
}

// An operation is a request that was sent, with what came of it. Times count from the start of the history.
type operation struct {
	request    request
	node       string
	start, end time.Duration
	answer     answer
	// err makes the outcome unknown, unless it was turnedAway: a write may take effect at any time after its start, or
	// never.
	err error
}

// turnedAway says that the node refused outright, so that the operation must never take effect. These errors come at
// once and in numbers, and as unknown outcomes they would excuse almost anything.
func (o operation) turnedAway() bool {
	return (refusedFor(o.err, fullDisk) || refusedFor(o.err, lostPartition)) && !refusedFor(o.err, inDoubt)
}

func (o operation) String() string {
	var asked, told string
	switch r := o.request; r.kind {
	case get:
		asked, told = "get", fmt.Sprint(o.answer.value)
	case put:
		asked, told = fmt.Sprintf("put(%d)", r.value), "ok"
	case compareAndSet:
		asked, told = fmt.Sprintf("cas(%d, %d)", r.expected, r.value), fmt.Sprint(o.answer.swapped)
	case remove:
		asked, told = "remove", fmt.Sprint(o.answer.swapped)
	}
	if o.turnedAway() {
		told = "refused"
	} else if o.err != nil {
		told = "unknown"
	}
	return fmt.Sprintf("%s: %s -> %s", o.node, asked, told)
}

// A period is the time from a fault to the cluster being whole again.
type period struct {
	name       string
	start, end time.Duration
}

// A history is timed by the one monotonic clock of this process.
type history struct {
	origin time.Time
	faults []period

	mutex      sync.Mutex
	operations []operation
}

func (h *history) now() time.Duration {
	return time.Since(h.origin)
}

func (h *history) record(o operation) {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	h.operations = append(h.operations, o)
}

// line describes an operation, with times that match the logs.
func (h *history) line(o operation) string {
	clock := func(at time.Duration) string { return h.origin.Add(at).UTC().Format("15:04:05.000000") }
	line := fmt.Sprintf("%s %s key %d %v", clock(o.start), clock(o.end), o.request.key, o)
	if o.err != nil {
		line += fmt.Sprintf(" (%v)", o.err)
	}
	return line + "\n"
}

func (h *history) save(path string) error {
	var text bytes.Buffer
	for _, o := range h.operations {
		text.WriteString(h.line(o))
	}
	return os.WriteFile(path, text.Bytes(), 0o644)
}
