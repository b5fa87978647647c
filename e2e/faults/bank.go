package main

// Tellers on every node move money between accounts, in pessimistic and optimistic transactions. In the same
// transaction each writes the number of its attempt to a journal key of its own, and notes the number that it found
// there. So the journals name exactly the transfers that took effect, whatever was in doubt, and an audit can tell what
// each account must hold.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	// The accounts come first among a bank's keys, and the journals follow. All start absent, which stands for 0.
	accounts    = 12
	bankKeys    = accounts + clusterSize
	tellerPause = 40 * time.Millisecond
	// transferStep is how many transfers each teller must make between two faults.
	transferStep = 5
)

type bank struct {
	name string
	// key gives the key of an account or a journal, and so its cache.
	key     func(index int) int64
	tellers []*teller
	cancel  context.CancelFunc
	running sync.WaitGroup
}

type teller struct {
	node *node
	line line

	mutex sync.Mutex
	// attempts has those that asked to commit. The first has the number 1.
	attempts     []transfer
	acknowledged []int64
}

type transfer struct {
	from, to int
	amount   int64
	// after is the attempt that the journal named before.
	after int64
	// refused says that the node answered that the commit had no effect.
	refused bool
}

// openBank uses keys from firstKey on, which is odd. A stride of 2 thus keeps to the persistent cache.
func openBank(ctx context.Context, c *cluster, name string, firstKey, stride int64, random *rand.Rand) *bank {
	b := &bank{name: name, key: func(index int) int64 { return firstKey + stride*int64(index) }}
	ctx, b.cancel = context.WithCancel(ctx)
	for index, n := range c.nodes {
		t, random := &teller{node: n}, rand.New(rand.NewPCG(random.Uint64(), random.Uint64()))
		b.tellers = append(b.tellers, t)
		b.running.Add(1)
		go func() {
			defer b.running.Done()
			defer t.line.hangUp()
			for sleep(ctx, time.Duration(random.Int64N(int64(2*tellerPause)))) == nil {
				if err := b.transfer(ctx, t, accounts+index, random); errors.Is(err, errMalformed) {
					c.abort(fmt.Errorf("%s: %w", n, err))
				}
			}
		}()
	}
	return b
}

func (b *bank) close() {
	b.cancel()
	b.running.Wait()
}

func (b *bank) transfer(ctx context.Context, t *teller, journal int, random *rand.Rand) error {
	pair := random.Perm(accounts)
	attempt, number := transfer{from: pair[0], to: pair[1], amount: 1 + random.Int64N(100)}, int64(0)
	err := transact(ctx, &t.line, t.node, random.IntN(2) == 0, func(tx *transaction) {
		attempt.after = tx.get(b.key(journal))
		tx.put(b.key(attempt.from), tx.get(b.key(attempt.from))-attempt.amount)
		tx.put(b.key(attempt.to), tx.get(b.key(attempt.to))+attempt.amount)
		tx.put(b.key(journal), int64(len(t.attempts)+1))
		if tx.err == nil {
			t.mutex.Lock()
			defer t.mutex.Unlock()
			t.attempts = append(t.attempts, attempt)
			number = int64(len(t.attempts))
		}
	})
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if err == nil {
		t.acknowledged = append(t.acknowledged, number)
	} else if number > 0 {
		t.attempts[number-1].refused = refusedFor(err, "") && !refusedFor(err, inDoubt)
	}
	return err
}

// progress gives, for each teller, the attempts that have been acknowledged so far.
func (b *bank) progress() (acknowledged [][]int64) {
	for _, t := range b.tellers {
		t.mutex.Lock()
		acknowledged = append(acknowledged, slices.Clone(t.acknowledged))
		t.mutex.Unlock()
	}
	return acknowledged
}

// awaitProgress waits until the tellers on these nodes have made transferStep further transfers.
func (b *bank) awaitProgress(ctx context.Context, nodes []*node) error {
	before := b.progress()
	return eventually(ctx, "transfers "+b.name, func(context.Context) error {
		for index, now := range b.progress() {
			if n, made := b.tellers[index].node, len(now)-len(before[index]); made < transferStep && slices.Contains(nodes, n) {
				return fmt.Errorf("the teller on %s has made %d of %d", n, made, transferStep)
			}
		}
		return nil
	})
}

// audit reads every key in one transaction while the tellers work, and returns how many transfers it finds.
func (b *bank) audit(ctx context.Context, n *node) (int, error) {
	var own line
	defer own.hangUp()
	var found [bankKeys]int64
	acknowledged := b.progress()
	err := eventually(ctx, "an audit "+b.name, func(ctx context.Context) error {
		return transact(ctx, &own, n, true, func(tx *transaction) {
			for index := bankKeys - 1; index >= 0; index-- {
				found[index] = tx.get(b.key(index))
			}
		})
	})
	if err != nil {
		return 0, err
	}
	var attempts [][]transfer
	for _, t := range b.tellers {
		t.mutex.Lock()
		attempts = append(attempts, slices.Clone(t.attempts))
		t.mutex.Unlock()
	}
	transfers, err := reconcile(found, attempts, acknowledged)
	if err != nil {
		return 0, fmt.Errorf("the audit %s through %s found %v: %w", b.name, n, found, err)
	}
	return transfers, nil
}

// reconcile follows each journal back to its beginning, and undoes those transfers. Every account must then be at 0.
func reconcile(found [bankKeys]int64, attempts [][]transfer, acknowledged [][]int64) (transfers int, err error) {
	for teller, attempts := range attempts {
		there := map[int64]bool{}
		for number := found[accounts+teller]; number != absent; number = attempts[number-1].after {
			if number < 0 || number > int64(len(attempts)) || there[number] || attempts[number-1].refused {
				return 0, fmt.Errorf("attempt %d of teller %d is there, and did not commit", number, teller)
			}
			there[number] = true
			found[attempts[number-1].from] += attempts[number-1].amount
			found[attempts[number-1].to] -= attempts[number-1].amount
		}
		if index := slices.IndexFunc(acknowledged[teller], func(number int64) bool { return !there[number] }); index >= 0 {
			return 0, fmt.Errorf("attempt %d of teller %d was acknowledged, and is gone", acknowledged[teller][index], teller)
		}
		transfers += len(there)
	}
	if [accounts]int64(found[:accounts]) != [accounts]int64{} {
		return 0, fmt.Errorf("the accounts differ from the journals by %v", found[:accounts])
	}
	return transfers, nil
}

// A transaction does nothing after its first error.
type transaction struct {
	ctx        context.Context
	connection *connection
	id         uint32
	err        error
}

// transact runs the body and commits: pessimistic with repeatable reads, or else optimistic and serializable. After an
// error it hangs up, which rolls the transaction back.
func transact(ctx context.Context, l *line, n *node, pessimistic bool, body func(*transaction)) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	c, err := l.connect(ctx, n)
	if err != nil {
		return err
	}
	tx := &transaction{ctx: ctx, connection: c}
	tx.id, tx.err = c.begin(ctx, pessimistic)
	if body(tx); tx.err == nil {
		tx.err = c.commit(ctx, tx.id)
	}
	if tx.err != nil {
		c.fail(net.ErrClosed)
	}
	return tx.err
}

func (tx *transaction) get(key int64) int64 {
	return tx.call(request{kind: get, key: key}).value
}

func (tx *transaction) put(key, value int64) {
	tx.call(request{kind: put, key: key, value: value})
}

func (tx *transaction) call(r request) (a answer) {
	if tx.err == nil {
		a, tx.err = tx.connection.call(tx.ctx, r, tx.id)
	}
	return a
}
