package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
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
		case r.kind == remove:
			return o.err != nil || o.answer.swapped == (value != absent), int64(absent)
		case r.expected == value:
			return o.err != nil || o.answer.swapped, r.value
		default:
			return o.err != nil || !o.answer.swapped, value
		}
	},
	DescribeOperation: func(input, _ any) string { return input.(operation).String() },
}

// check requires each key's history to be linearizable. It stops at the first that is not, and draws it in the folder.
func (h *history) check(folder string) error {
	byKey := map[int64][]operation{}
	for _, o := range h.operations {
		// A get without an answer says nothing and changes nothing, and nor does a write that was turned away.
		if o.err == nil || o.request.kind != get && !o.turnedAway() {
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
		for _, f := range h.faults {
			info.AddAnnotations([]porcupine.Annotation{
				{Tag: "Faults", Start: int64(f.start), End: int64(f.end), Description: f.name},
			})
		}
		path := filepath.Join(folder, fmt.Sprintf("key-%d.html", key))
		return errors.Join(
			fmt.Errorf("the history of key %d in %q %s; see %s\n%s", key, cacheOf(key), verdict, path, h.explain(byKey[key], info)),
			porcupine.VisualizePath(register, info, path))
	}
	return nil
}

// explain shows where the longest legal order of a key's operations ends, in few enough lines for the end of a CI log.
func (h *history) explain(operations []operation, info porcupine.LinearizationInfo) string {
	const shown = 10
	var longest []porcupine.Operation
	for _, order := range slices.Concat(info.PartialLinearizationsOperations()...) {
		if len(order) > len(longest) {
			longest = order
		}
	}
	// Unknown writes fit in anywhere, and would crowd out the answers.
	var ordered []operation
	isOrdered := map[time.Duration][]request{}
	for _, placed := range longest {
		o := placed.Input.(operation)
		isOrdered[o.start] = append(isOrdered[o.start], o.request)
		if o.err == nil {
			ordered = append(ordered, o)
		}
	}
	left := slices.DeleteFunc(slices.Clone(operations), func(o operation) bool {
		return o.err != nil || slices.Contains(isOrdered[o.start], o.request)
	})
	slices.SortFunc(left, func(a, b operation) int { return cmp.Compare(a.end, b.end) })
	if len(left) == 0 {
		return "Every answer has a place in the order."
	}
	stuck := left[0].end
	doubts := slices.DeleteFunc(slices.Clone(operations), func(o operation) bool { return o.err == nil || o.start > stuck })

	var text strings.Builder
	list := func(title string, operations []operation) {
		if len(operations) > 0 {
			text.WriteString(title + "\n")
		}
		for _, o := range operations {
			text.WriteString("    " + h.line(o))
		}
	}
	list("The latest writes of unknown outcome:", doubts[max(0, len(doubts)-shown/2):])
	list("The longest legal order ends with these answers:", ordered[max(0, len(ordered)-shown):])
	list("It cannot go on to these, the first to be answered after it:", left[:min(len(left), shown)])
	for _, f := range slices.Backward(h.faults) {
		if f.start <= stuck {
			fmt.Fprintf(&text, "That is %.2f s after the fault %q began.", (stuck - f.start).Seconds(), f.name)
			break
		}
	}
	return text.String()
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
	removes, turnedAway           int
}

func count(operations []operation) (c counts) {
	for _, o := range operations {
		switch k := o.request.kind; {
		case o.turnedAway():
			c.turnedAway++
		case o.err != nil && k == get:
			c.unknownGets++
		case o.err != nil:
			c.unknownWrites++
		case k == get:
			c.gets++
		case k == put:
			c.puts++
		case k == remove:
			c.removes++
		case o.answer.swapped:
			c.swaps++
		default:
			c.mismatches++
		}
	}
	return c
}

func (c counts) String() string {
	return fmt.Sprintf("Answered: %d gets, %d puts, %d removes, %d compare-and-sets that swapped and %d that did not. "+
		"Turned away: %d. Unknown: %d gets, %d writes",
		c.gets, c.puts, c.removes, c.swaps, c.mismatches, c.turnedAway, c.unknownGets, c.unknownWrites)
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
