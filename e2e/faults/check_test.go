package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

func read(start, end time.Duration, value int64) operation {
	return operation{request: request{kind: get}, start: start, end: end, answer: answer{value: value}}
}

func write(start, end time.Duration, value int64) operation {
	return operation{request: request{kind: put, value: value}, start: start, end: end}
}

func cas(start, end time.Duration, expected, value int64, a answer) operation {
	return operation{request: request{kind: compareAndSet, expected: expected, value: value}, start: start, end: end, answer: a}
}

var swapped, mismatched = answer{swapped: true}, answer{}

func unknown(o operation) operation {
	o.answer, o.err = answer{}, refusal("no majority")
	return o
}

func removal(start, end time.Duration, a answer) operation {
	return operation{request: request{kind: remove}, start: start, end: end, answer: a}
}

func refused(o operation, reason string) operation {
	o.answer, o.err = answer{}, refusal(reason)
	return o
}

func check(operations []operation, faults []period, folder string) error {
	return (&history{operations: operations, faults: faults}).check(folder)
}

func onOtherKey(o operation) operation {
	o.request.key++
	return o
}

func TestAnomaliesAreFoundAndDrawn(t *testing.T) {
	for name, operations := range map[string][]operation{
		"stale read":                   {write(1, 2, 1), write(3, 4, 2), read(5, 6, 1), read(7, 8, 2)},
		"lost write":                   {write(1, 2, 1), write(3, 4, 2), read(5, 6, 2), read(7, 8, 1)},
		"lost key":                     {write(1, 2, 1), read(3, 4, absent)},
		"lost swap":                    {write(1, 2, 1), cas(3, 4, 1, 2, swapped), read(5, 6, 1)},
		"two swaps of one value":       {write(1, 2, 1), cas(3, 6, 1, 2, swapped), cas(4, 5, 1, 3, swapped)},
		"swap reported as a mismatch":  {write(1, 2, 1), cas(3, 4, 1, 2, mismatched), read(5, 6, 2)},
		"mismatch of the right value":  {write(1, 2, 1), cas(3, 4, 1, 2, mismatched)},
		"unknown write applied twice":  {unknown(write(1, 2, 1)), read(3, 4, 1), write(5, 6, 2), read(7, 8, 1)},
		"unknown write seen too early": {read(1, 2, 1), unknown(write(3, 4, 1))},
		"unknown swap of a wrong one":  {write(1, 2, 1), unknown(cas(3, 4, 9, 2, swapped)), read(5, 6, 2)},
		"removed value comes back":     {write(1, 2, 1), removal(3, 4, swapped), read(5, 6, 1)},
		"remove misses its entry":      {write(1, 2, 1), removal(3, 4, mismatched)},
		"refused write applied":        {refused(write(1, 2, 1), fullDisk), read(3, 4, 1)},
		"value of another key":         {onOtherKey(write(1, 2, 1)), read(3, 4, 1)},
	} {
		t.Run(name, func(t *testing.T) {
			folder := t.TempDir()
			err := check(operations, []period{{name: "the fault", start: 2, end: 3}}, folder)
			if err == nil || !strings.Contains(err.Error(), `key 0 in "in-memory" is not linearizable`) {
				t.Fatalf("the check says: %v", err)
			}
			page, err := os.ReadFile(filepath.Join(folder, "key-0.html"))
			if err != nil || !strings.Contains(string(page), "the fault") {
				t.Fatalf("there is no visualization that shows the fault: %v", err)
			}
		})
	}
}

func TestAFailureShowsWhereTheOrderEnds(t *testing.T) {
	operations := []operation{unknown(write(1, 2, 77))}
	for n := range time.Duration(100) {
		operations = append(operations, write(10*n+3, 10*n+4, int64(n)+100), read(10*n+5, 10*n+6, int64(n)+100))
	}
	operations = append(operations, read(507, 508, 149))
	text := check(operations, []period{{name: "early", start: 1}, {name: "culprit", start: 500}, {name: "late", start: 600}}, t.TempDir()).Error()
	for _, pattern := range []string{`put\(77\) -> unknown`, `get -> 150\nIt cannot go on .*\n.* get -> 149\n`, `"culprit"`} {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("%q is not in:\n%s", pattern, text)
		}
	}
	if lines := strings.Count(text, "\n"); lines > 35 {
		t.Errorf("the explanation has %d lines", lines)
	}
}

func TestLegalHistoriesPass(t *testing.T) {
	for name, operations := range map[string][]operation{
		"reads during a write":        {write(1, 2, 1), write(3, 8, 2), read(4, 5, 1), read(6, 7, 2)},
		"one of two swaps":            {write(1, 2, 1), cas(3, 6, 1, 2, swapped), cas(4, 5, 1, 3, mismatched)},
		"unknown write never applied": {write(1, 2, 1), unknown(write(3, 4, 2)), read(5, 6, 1)},
		"unknown write applied late":  {unknown(write(1, 2, 1)), write(3, 4, 2), read(5, 6, 2), read(7, 8, 1)},
		"unknown swap never applied":  {write(1, 2, 1), unknown(cas(3, 4, 1, 2, swapped)), read(5, 6, 1)},
		"unknown swap applied":        {write(1, 2, 1), unknown(cas(3, 4, 1, 2, swapped)), read(5, 6, 2)},
		"unknown read":                {write(1, 2, 1), unknown(read(3, 4, absent))},
		"remove":                      {write(1, 2, 1), removal(3, 4, swapped), read(5, 6, absent), removal(7, 8, mismatched)},
		"refused write in doubt":      {refused(write(1, 2, 1), lostPartition+inDoubt), read(3, 4, 1)},
		"separate keys":               {write(1, 2, 1), onOtherKey(write(3, 4, 2)), read(5, 6, 1)},
	} {
		t.Run(name, func(t *testing.T) {
			if err := check(operations, nil, t.TempDir()); err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestAHistoryThatSaysLittleIsRefused(t *testing.T) {
	kinds := []operation{read(1, 2, 1), write(1, 2, 1), cas(1, 2, 1, 2, swapped), cas(1, 2, 1, 2, mismatched)}
	full := slices.Repeat(kinds, keysPerRound)
	if err := count(full).enough(); err != nil {
		t.Fatal(err)
	}
	for index, o := range kinds {
		short := slices.Clone(full)
		short[index] = unknown(o)
		if count(short).enough() == nil {
			t.Errorf("too few of %q were accepted", o)
		}
	}
	doubts := slices.Repeat([]operation{unknown(write(1, 2, 1))}, len(full))
	if count(append(full, doubts...)).enough() == nil {
		t.Error("mostly unknown writes were accepted")
	}
}
