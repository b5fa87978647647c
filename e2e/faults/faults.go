package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"
)

// A fault begins with a whole cluster, checks what must hold while it lasts, and undoes itself.
type fault struct {
	name  string
	apply func(*round, context.Context) error
}

var allFaults = []fault{
	{"kill", (*round).kill},
	{"pause", (*round).pause},
	{"rolling-restart", (*round).rollingRestart},
	{"isolate-leader", func(r *round, ctx context.Context) error { return r.isolate(ctx, r.leader) }},
	{"isolate-follower", func(r *round, ctx context.Context) error { return r.isolate(ctx, r.anyFollower()) }},
	{"one-way", (*round).oneWay},
	{"no-dialling", (*round).noDialling},
	{"link-to-leader", func(r *round, ctx context.Context) error { return r.link(ctx, r.leader, r.anyFollower()) }},
	{"link-between-followers", func(r *round, ctx context.Context) error {
		return r.link(ctx, r.followers()[0], r.followers()[1])
	}},
	{"kill-all", (*round).killAll},
	{"full-disk", func(r *round, ctx context.Context) error { return r.fillDisk(ctx, nearlyFull) }},
	{"no-space", func(r *round, ctx context.Context) error { return r.fillDisk(ctx, 0) }},
}

// A node is offline after 1.5 s of silence and gone after 10 s, and it comes back from each in a different way. A
// silence lasts until its checks are done, and at least for a random time up to this.
const longestSilence = 14 * time.Second

// lease is how long a node may rely on an answer from a peer.
const lease = 500 * time.Millisecond

type round struct {
	*cluster
	load *workload
	// One bank has its accounts in the persistent cache, and the other in both.
	durable, mixed *bank
	random         *rand.Rand
	// current is the name of the fault that is being applied, and began is when it was.
	current string
	began   time.Time
	outages outages
}

// applyAll applies each of the faults once, in a random order.
func (r *round) applyAll(ctx context.Context, faults []fault) error {
	if err := r.settle(ctx); err != nil {
		return err
	}
	h := r.load.history
	for _, index := range r.random.Perm(len(faults)) {
		f, start := faults[index], h.now()
		r.current = f.name
		err := f.apply(r, ctx)
		if err == nil {
			err = r.awaitRecovery(ctx)
		}
		h.faults = append(h.faults, period{name: f.name, start: start, end: h.now()})
		if err == nil {
			err = r.settle(ctx)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	return nil
}

func (r *round) awaitRecovery(ctx context.Context) error {
	undone := time.Now()
	if err := r.awaitWhole(ctx); err != nil {
		return err
	}
	log.Printf("    undone after %.1f s, and whole %.2f s later", undone.Sub(r.began).Seconds(), time.Since(undone).Seconds())
	return nil
}

// settle lets the clients work on a whole cluster. It ends with a fresh status, since the next fault relies on that.
func (r *round) settle(ctx context.Context) error {
	if err := r.load.readEverything(ctx, r.nodes); err != nil {
		return err
	}
	if err := r.auditBanks(ctx, r.nodes); err != nil {
		return err
	}
	if err := r.load.awaitProgress(ctx, r.nodes); err != nil {
		return err
	}
	return r.awaitWhole(ctx)
}

func (r *round) openBank(ctx context.Context, name string, stride int64) *bank {
	// Far from the keys that have a history.
	const firstKey = 1<<40 + 1
	r.banks++
	return openBank(ctx, r.cluster, name, firstKey+r.banks*2*bankKeys, stride, r.random)
}

// auditBanks requires that transfers go on through these nodes, and that the books are right.
func (r *round) auditBanks(ctx context.Context, nodes []*node) error {
	var transfers []int
	for _, b := range []*bank{r.durable, r.mixed} {
		if err := b.awaitProgress(ctx, nodes); err != nil {
			return err
		}
		found, err := b.audit(ctx, nodes[0])
		if err != nil {
			return err
		}
		transfers = append(transfers, found)
	}
	log.Printf("    the books are right through %s, with %v transfers", nodes[0], transfers)
	return nil
}

func (r *round) kill(ctx context.Context) error {
	victim := r.anyNode()
	r.begin("kill -9 of %s", r.describe(victim))
	if _, err := victim.end(ctx, syscall.SIGKILL); err != nil {
		return err
	}
	if err := r.awaitService(ctx, r.except(victim)); err != nil {
		return err
	}
	if err := r.auditBanks(ctx, r.except(victim)); err != nil {
		return err
	}
	return r.start(victim)
}

// killAll keeps the persistent cache and ends the other, whose loss has to be admitted and then reset.
func (r *round) killAll(ctx context.Context) error {
	r.begin("kill -9 of all nodes")
	for _, n := range r.nodes {
		if _, err := n.end(ctx, syscall.SIGKILL); err != nil {
			return err
		}
	}
	for _, index := range r.random.Perm(len(r.nodes)) {
		if err := r.start(r.nodes[index]); err != nil {
			return err
		}
	}
	if err := r.load.requireLoss(ctx, r.nodes); err != nil {
		return err
	}
	r.served(r.nodes, "every persistent key")
	// A reset is for all lost partitions, so the persistent ones have to be back first, with or without a key in them.
	err := eventually(ctx, "only the memory-only partitions to be lost", func(ctx context.Context) error {
		s, err := r.status(ctx, r.leader)
		if err == nil && (!s.Quorum || s.LostPartitions != partitions) {
			err = fmt.Errorf("%s says %+v", r.leader, s)
		}
		return err
	})
	if err != nil {
		return err
	}
	r.resets += partitions
	err = r.load.recordReset(func() error {
		_, err := r.admin(ctx, r.leader, "reset-lost")
		return err
	})
	// Half of its accounts are gone.
	r.mixed.close()
	r.mixed = r.openBank(ctx, r.mixed.name, 1)
	return err
}

// fillDisk leaves one node this much space. The time that it reports is from the return of the rest.
func (r *round) fillDisk(ctx context.Context, freeBytes int64) error {
	victim := r.anyNode()
	r.begin("The disk of %s has %d MiB left", r.describe(victim), freeBytes>>20)
	release := victim.fillDisk(ctx, freeBytes)
	if err := errors.Join(r.requireFullDisk(ctx, victim), release()); err != nil {
		return err
	}
	r.began = time.Now()
	return r.awaitService(ctx, r.nodes)
}

func (r *round) requireFullDisk(ctx context.Context, victim *node) error {
	err := eventually(ctx, "the status to show a full disk", func(ctx context.Context) error {
		s, err := r.status(ctx, victim)
		if err == nil && !s.diskIsFull() {
			err = fmt.Errorf("%s says %+v", victim, s.Storage)
		}
		return err
	})
	if err != nil {
		return err
	}
	// Meanwhile the node gives up what ballast it will, and loses that space too.
	if err := r.load.awaitProgress(ctx, r.nodes); err != nil {
		return err
	}
	refusals, err := r.load.requireAllButValues(ctx, r.nodes)
	if err != nil {
		return err
	}
	if refusals == 0 {
		return errors.New("no put was refused")
	}
	log.Printf("    %d puts were refused with the reason, and gets and removes went on", refusals)
	return nil
}

func (r *round) pause(ctx context.Context) error {
	victim := r.anyNode()
	r.begin("SIGSTOP of %s", r.describe(victim))
	if err := victim.signal(syscall.SIGSTOP); err != nil {
		return err
	}
	if err := r.awaitService(ctx, r.except(victim)); err != nil {
		return err
	}
	if err := r.prolong(ctx); err != nil {
		return err
	}
	return victim.signal(syscall.SIGCONT)
}

func (r *round) rollingRestart(ctx context.Context) error {
	for turn, index := range r.random.Perm(len(r.nodes)) {
		if turn > 0 {
			if err := r.awaitRecovery(ctx); err != nil {
				return err
			}
			if err := r.settle(ctx); err != nil {
				return err
			}
		}
		victim := r.nodes[index]
		r.begin("SIGTERM of %s", r.describe(victim))
		state, err := victim.end(ctx, syscall.SIGTERM)
		if err != nil {
			return err
		}
		if !state.Success() {
			return fmt.Errorf("%s ended with %v", victim, state)
		}
		if err := r.awaitService(ctx, r.except(victim)); err != nil {
			return err
		}
		if err := r.start(victim); err != nil {
			return err
		}
	}
	return nil
}

func (r *round) isolate(ctx context.Context, victim *node) error {
	r.begin("%s is cut off", r.describe(victim))
	return r.cutOff(ctx, victim, cutLink)
}

func (r *round) oneWay(ctx context.Context) error {
	victim := r.anyNode()
	if r.random.IntN(2) == 0 {
		r.begin("Packets from %s are lost", r.describe(victim))
		return r.cutOff(ctx, victim, dropPackets)
	}
	r.begin("Packets to %s are lost", r.describe(victim))
	return r.cutOff(ctx, victim, func(victim, peer *node) error { return dropPackets(peer, victim) })
}

// noDialling is a one-way cut as a firewall makes it: the node answers its peers, and cannot call them. It need not
// refuse, since it may pass requests on over a connection that a peer has made.
func (r *round) noDialling(ctx context.Context) error {
	victim := r.anyNode()
	r.begin("Connections made by %s are lost", r.describe(victim))
	majority := r.except(victim)
	if err := errors.Join(dropConnections(victim, majority[0]), dropConnections(victim, majority[1])); err != nil {
		return err
	}
	// Until its leases end the victim rightly goes on serving, which would pass for a failover.
	if err := sleep(ctx, lease); err != nil {
		return err
	}
	if err := r.awaitService(ctx, majority); err != nil {
		return err
	}
	if err := r.prolong(ctx); err != nil {
		return err
	}
	return healNetwork(r.nodes)
}

// cutOff applies the cut between the victim and each of its peers.
func (r *round) cutOff(ctx context.Context, victim *node, cut func(victim, peer *node) error) error {
	majority := r.except(victim)
	if err := errors.Join(cut(victim, majority[0]), cut(victim, majority[1])); err != nil {
		return err
	}
	if err := r.awaitService(ctx, majority); err != nil {
		return err
	}
	// The majority has overwritten every key, so the victim has no right answer left to give.
	if err := r.load.requireRefusal(ctx, victim); err != nil {
		return err
	}
	log.Printf("    %s refused every key", victim)
	// The victim's transactions must not keep their locks.
	if err := r.auditBanks(ctx, majority); err != nil {
		return err
	}
	if err := r.prolong(ctx); err != nil {
		return err
	}
	return healNetwork(r.nodes)
}

// link cuts two nodes from each other. Neither can reach every primary then, but the third node can.
func (r *round) link(ctx context.Context, a, b *node) error {
	r.begin("The link between %s and %s is cut", r.describe(a), r.describe(b))
	if err := cutLink(a, b); err != nil {
		return err
	}
	if err := r.awaitService(ctx, r.except(a, b)); err != nil {
		return err
	}
	if err := r.prolong(ctx); err != nil {
		return err
	}
	return healNetwork(r.nodes)
}

func (r *round) begin(format string, args ...any) {
	log.Printf(format, args...)
	r.began = time.Now()
}

// awaitService waits until the nodes serve every key, and says how long after the fault that was.
func (r *round) awaitService(ctx context.Context, nodes []*node) error {
	if err := r.load.awaitService(ctx, nodes); err != nil {
		return err
	}
	r.served(nodes, "every key")
	return nil
}

func (r *round) served(nodes []*node, what string) {
	outage := time.Since(r.began)
	r.outages[r.current] = append(r.outages[r.current], outage)
	log.Printf("    %v served %s after %.2f s", nodes, what, outage.Seconds())
}

// outages has, for each fault, how long it took each time until the keys were served again.
type outages map[string][]time.Duration

func (o outages) print() {
	log.Printf("%-24s %5s %7s %7s %7s", "Seconds until served", "times", "least", "median", "most")
	for _, f := range allFaults {
		if times := slices.Sorted(slices.Values(o[f.name])); len(times) > 0 {
			last := len(times) - 1
			median := (times[last/2] + times[len(times)/2]) / 2
			log.Printf("%-24s %5d %7.2f %7.2f %7.2f", f.name, len(times), times[0].Seconds(), median.Seconds(), times[last].Seconds())
		}
	}
}

func (r *round) prolong(ctx context.Context) error {
	return sleep(ctx, time.Duration(r.random.Int64N(int64(longestSilence)))-time.Since(r.began))
}

func (r *round) followers() []*node {
	return r.except(r.leader)
}

// anyNode and anyFollower draw a role and not a name, so that a seed picks the same role whichever node leads.
func (r *round) anyNode() *node {
	return append(r.followers(), r.leader)[r.random.IntN(clusterSize)]
}

func (r *round) anyFollower() *node {
	return r.followers()[r.random.IntN(clusterSize-1)]
}

func (r *round) describe(n *node) string {
	if n == r.leader {
		return n.name + " (the leader)"
	}
	return n.name + " (a follower)"
}
