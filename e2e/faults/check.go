package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// register is the model of one key. Its state is the key's value, and its input a whole operation.
var register = porcupine.Model{
	Init: func() any { return int64(absent) },
	Step: func(state, input, _ any) (bool, any) {
		value, o := state.(int64), input.(operation)
		switch r := o.request; {
		case r.kind == get:
			return o.answer.value == value, value
		case r.kind == put:
			return true, r.value
		case r.expected == value:
			return o.err != nil || o.answer.swapped, r.value
		default:
			return o.err != nil || !o.answer.swapped, value
		}
	},
	DescribeOperation: func(input, _ any) string { return input.(operation).String() },
}

// check requires each key's history to be linearizable. It stops at the first that is not, and draws it in the folder.
func check(operations []operation, faults []period, folder string) error {
	byKey := map[int64][]operation{}
	for _, o := range operations {
		// A get without an answer says nothing and changes nothing.
		if o.err == nil || o.request.kind != get {
			byKey[o.request.key] = append(byKey[o.request.key], o)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		result, info := porcupine.CheckOperationsVerbose(register, timeline(byKey[key]), patience)
		if result == porcupine.Ok {
			continue
		}
		verdict := "is not linearizable"
		if result == porcupine.Unknown {
			verdict = fmt.Sprintf("was not found linearizable in %v", patience)
		}
		for _, f := range faults {
			info.AddAnnotations([]porcupine.Annotation{
				{Tag: "Faults", Start: int64(f.start), End: int64(f.end), Description: f.name},
			})
		}
		path := filepath.Join(folder, fmt.Sprintf("key-%d.html", key))
		return errors.Join(fmt.Errorf("the history of key %d %s; see %s", key, verdict, path),
			porcupine.VisualizePath(register, info, path))
	}
	return nil
}

// timeline lets each write of unknown outcome last beyond all else, so that "never" is one of its places in the order.
// Porcupine draws a row for each client, so operations that overlap are given different ones.
func timeline(operations []operation) []porcupine.Operation {
	slices.SortFunc(operations, func(a, b operation) int { return cmp.Compare(a.start, b.start) })
	never := slices.MaxFunc(operations, func(a, b operation) int { return cmp.Compare(a.end, b.end) }).end + 1
	var result []porcupine.Operation
	var rowEnds []time.Duration
	for _, o := range operations {
		end := o.end
		if o.err != nil {
			end = never
		}
		row := slices.IndexFunc(rowEnds, func(rowEnd time.Duration) bool { return rowEnd < o.start })
		if row < 0 {
			row, rowEnds = len(rowEnds), append(rowEnds, 0)
		}
		rowEnds[row] = end
		result = append(result, porcupine.Operation{ClientId: row, Input: o, Call: int64(o.start), Return: int64(end)})
	}
	return result
}

// counts sorts operations by their outcome.
type counts struct {
	gets, puts, swaps, mismatches int
	unknownGets, unknownWrites    int
}

func count(operations []operation) (c counts) {
	for _, o := range operations {
		switch k := o.request.kind; {
		case o.err != nil && k == get:
			c.unknownGets++
		case o.err != nil:
			c.unknownWrites++
		case k == get:
			c.gets++
		case k == put:
			c.puts++
		case o.answer.swapped:
			c.swaps++
		default:
			c.mismatches++
		}
	}
	return c
}

func (c counts) String() string {
	return fmt.Sprintf("Answered: %d gets, %d puts, %d compare-and-sets that swapped and %d that did not. Unknown: %d gets, %d writes",
		c.gets, c.puts, c.swaps, c.mismatches, c.unknownGets, c.unknownWrites)
}

// enough refuses a history that is linearizable only because it says so little. The schedule waits for the clients'
// progress before and after every fault, so a slow machine reaches these numbers too.
func (c counts) enough() error {
	const leastOfEach = keysPerRound
	if min(c.gets, c.puts, c.swaps, c.mismatches) < leastOfEach {
		return fmt.Errorf("the check needs at least %d answers of each kind", leastOfEach)
	}
	if c.unknownWrites > c.puts+c.swaps {
		return errors.New("more writes had an unknown outcome than were acknowledged")
	}
	return nil
}
