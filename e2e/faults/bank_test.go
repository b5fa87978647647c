package main

import "testing"

func TestAnAuditTellsWholeTransfersFromAnythingElse(t *testing.T) {
	// The first was acknowledged, the second refused, and the third is in doubt.
	attempts := [][]transfer{{
		{from: 0, to: 1, amount: 5},
		{from: 0, to: 1, amount: 20, after: 1, refused: true},
		{from: 1, to: 2, amount: 3, after: 1},
	}}
	for name, c := range map[string]struct {
		found   [bankKeys]int64
		allowed bool
	}{
		"without the one in doubt":  {[bankKeys]int64{-5, 5, accounts: 1}, true},
		"with the one in doubt":     {[bankKeys]int64{-5, 2, 3, accounts: 3}, true},
		"with half of it":           {[bankKeys]int64{-5, 2, 0, accounts: 3}, false},
		"with all but its journal":  {[bankKeys]int64{-5, 2, 3, accounts: 1}, false},
		"with the refused one":      {[bankKeys]int64{-25, 25, accounts: 2}, false},
		"without the one that held": {[bankKeys]int64{}, false},
	} {
		if _, err := reconcile(c.found, attempts, [][]int64{{1}}); (err == nil) != c.allowed {
			t.Errorf("%s: %v", name, err)
		}
	}
}
