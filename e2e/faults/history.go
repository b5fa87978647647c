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
)

// absent is the value of a key before its first write. No client writes or expects it.
const absent = 0

type request struct {
	kind                 kind
	key, expected, value int64
}

type answer struct {
	// value is what a get found.
	value int64
	// swapped says that a compare-and-set found what it expected.
	swapped bool
}

// An operation is a request that was sent, with what came of it. Times count from the start of the history.
type operation struct {
	request    request
	node       string
	start, end time.Duration
	answer     answer
	// err makes the outcome unknown, whatever it says: a write may take effect at any time after its start, or never.
	err error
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
	}
	if o.err != nil {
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

// save writes one line for each operation, with times that match the logs.
func (h *history) save(path string) error {
	clock := func(at time.Duration) string { return h.origin.Add(at).UTC().Format("15:04:05.000000") }
	var text bytes.Buffer
	for _, o := range h.operations {
		fmt.Fprintf(&text, "%s %s key %d %v", clock(o.start), clock(o.end), o.request.key, o)
		if o.err != nil {
			fmt.Fprintf(&text, " (%v)", o.err)
		}
		text.WriteByte('\n')
	}
	return os.WriteFile(path, text.Bytes(), 0o644)
}
