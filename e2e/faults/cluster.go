package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

const (
	clusterSize = 3
	partitions  = 1024
	inMemory    = "in-memory"
	onDisk      = "on-disk"
)

// cacheOf shares the keys between the two caches.
func cacheOf(key int64) string {
	return [...]string{inMemory, onDisk}[key%2]
}

// With the safe policy a partition that loses its last copy gives errors, and never restarts empty.
const configTemplate = `seeds: [%s]
clientPort: ` + clientPort + `
peerPort: ` + peerPort + `
adminPort: ` + adminPort + `
memory: 128Mi
dataRegions:
  - {name: persistent, size: 16Mi, persistence: true}
caches:
  - {name: ` + inMemory + `, backups: 1, atomicity: transactional, partitionLossPolicy: read-write-safe}
  - {name: ` + onDisk + `, backups: 1, atomicity: transactional, dataRegion: persistent}
`

type cluster struct {
	binary, folder string
	nodes          []*node
	// abort fails the test from any goroutine.
	abort context.CancelCauseFunc
	// id is that of the cluster which the nodes founded. No fault may replace it.
	id string
	// leader led the metadata group when the cluster was last found whole.
	leader *node
	// resets counts the partitions that the test has restarted empty. No other may be.
	resets int
	// banks counts those that were opened. Each has keys of its own.
	banks int64
}

// status is what this test reads of "firesteel status --json".
type status struct {
	ClusterID, Leader                         string
	Generation, Version, Caches               int
	Quorum, Rebalancing                       bool
	UnderReplicatedPartitions, LostPartitions int
	RestartedPartitions                       int
	Nodes                                     []struct {
		ConsistentID                        string
		Online, Stopping, InBaseline, Voter bool
	}
	// Storage is that of the node which answered.
	Storage struct{ Disks []disk }
}

type disk struct{ State string }

func startCluster(ctx context.Context, binary, folder string, abort context.CancelCauseFunc) (*cluster, error) {
	c := &cluster{binary: binary, folder: folder, abort: abort}
	var seeds []string
	for number := 1; number <= clusterSize; number++ {
		n := &node{name: fmt.Sprint("node-", number), host: fmt.Sprint(subnet, number), walMode: "log-only"}
		if number == clusterSize {
			n.walMode = "fsync"
		}
		if err := n.mountDisk(folder); err != nil {
			return nil, err
		}
		c.nodes, seeds = append(c.nodes, n), append(seeds, n.host+":"+peerPort)
	}
	if err := buildNetwork(c.nodes); err != nil {
		return nil, err
	}
	if err := os.WriteFile(c.configFile(), fmt.Appendf(nil, configTemplate, strings.Join(seeds, ", ")), 0o644); err != nil {
		return nil, err
	}
	for _, n := range c.nodes {
		if err := c.start(n); err != nil {
			return nil, err
		}
	}
	return c, c.awaitWhole(ctx)
}

func (c *cluster) configFile() string {
	return filepath.Join(c.folder, "node.yaml")
}

func (c *cluster) except(excluded ...*node) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return slices.Contains(excluded, n) })
}

// admin runs a firesteel command against a node.
func (c *cluster) admin(ctx context.Context, n *node, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	command := exec.CommandContext(ctx, c.binary, append(args, "--admin", n.host+":"+adminPort)...)
	var complaint bytes.Buffer
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("firesteel %s on %s: %w: %s%s", args[0], n, err, output, bytes.TrimSpace(complaint.Bytes()))
	}
	return bytes.TrimSpace(output), nil
}

func (c *cluster) status(ctx context.Context, n *node) (s status, err error) {
	output, err := c.admin(ctx, n, "status", "--json")
	if err == nil {
		err = json.Unmarshal(output, &s)
	}
	return s, err
}

// awaitWhole waits until every node gives the same status, in which the cluster can stand another fault.
func (c *cluster) awaitWhole(ctx context.Context) error {
	var agreed status
	err := eventually(ctx, "the cluster to be whole", func(ctx context.Context) error {
		for index, n := range c.nodes {
			s, err := c.status(ctx, n)
			if err != nil {
				return err
			}
			if !s.isWhole() {
				return fmt.Errorf("%s says %+v", n, s)
			}
			if index > 0 && (s.ClusterID != agreed.ClusterID || s.Version != agreed.Version || s.Leader != agreed.Leader) {
				return fmt.Errorf("%s says %+v, but another node %+v", n, s, agreed)
			}
			agreed = s
		}
		return nil
	})
	if err != nil {
		return err
	}
	if c.id == "" {
		c.id = agreed.ClusterID
	}
	if agreed.ClusterID != c.id || agreed.Generation != 1 || agreed.RestartedPartitions != c.resets {
		return fmt.Errorf("the cluster %s was founded anew, re-formed or lost data: %+v", c.id, agreed)
	}
	leader := slices.IndexFunc(c.nodes, func(n *node) bool { return n.name == agreed.Leader })
	if leader < 0 {
		return errors.New("the status names no node as the leader")
	}
	c.leader = c.nodes[leader]
	return nil
}

func (s status) isWhole() bool {
	for _, n := range s.Nodes {
		if !n.Online || n.Stopping || !n.InBaseline || !n.Voter {
			return false
		}
	}
	return s.Quorum && len(s.Nodes) == clusterSize && s.Caches == 2 && !s.diskIsFull() &&
		!s.Rebalancing && s.UnderReplicatedPartitions == 0 && s.LostPartitions == 0
}

func (s status) diskIsFull() bool {
	return slices.ContainsFunc(s.Storage.Disks, func(d disk) bool { return d.State == "full" || d.State == "stuck" })
}

// verify requires that the copies of all partitions agree.
func (c *cluster) verify(ctx context.Context) error {
	output, err := c.admin(ctx, c.leader, "verify")
	if err == nil {
		log.Printf("firesteel verify: %s", output)
	}
	return err
}
