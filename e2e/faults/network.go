package main

// The network is a bridge in this program's namespace, with one further namespace for each node. Clients and admin
// commands come from the bridge's own address, which no cut names, so they reach a node that its peers cannot.

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// The addresses are from a block that is reserved for documentation. They must not be loopback, since a cluster that
// is all on loopback re-forms by rules of its own.
const (
	subnet     = "192.0.2."
	bridgeHost = subnet + "254"
	clientPort = "10800"
	peerPort   = "47500"
	adminPort  = "9400"
)

func buildNetwork(nodes []*node) error {
	if err := requirePrivateNetwork(); err != nil {
		return err
	}
	// "ip netns" keeps its names here. The mount hides the machine's own, and ends with our mount namespace.
	const names = "/run/netns"
	if err := os.MkdirAll(names, 0o755); err != nil {
		return err
	}
	if err := syscall.Mount("tmpfs", names, "tmpfs", 0, ""); err != nil {
		return fmt.Errorf("mounting %s: %w", names, err)
	}
	commands := []string{
		"link set lo up",
		"link add bridge0 type bridge",
		"address add " + bridgeHost + "/24 dev bridge0",
		"link set bridge0 up",
	}
	for _, n := range nodes {
		commands = append(commands,
			"netns add "+n.name,
			"link add "+n.name+" type veth peer name eth0 netns "+n.name,
			"link set "+n.name+" master bridge0 up",
			"-netns "+n.name+" address add "+n.host+"/24 dev eth0",
			"-netns "+n.name+" link set eth0 up",
			"-netns "+n.name+" link set lo up",
		)
	}
	for _, command := range commands {
		if err := ip("", strings.Fields(command)...); err != nil {
			return err
		}
	}
	for _, n := range nodes {
		if err := n.nft("add table ip faults\nadd chain ip faults input { type filter hook input priority 0; }"); err != nil {
			return err
		}
	}
	return nil
}

// requirePrivateNetwork refuses a namespace that is in use. A new one has no interface that is up.
func requirePrivateNetwork() error {
	interfaces, err := net.Interfaces()
	for _, it := range interfaces {
		if it.Flags&net.FlagUp != 0 {
			return fmt.Errorf("this is not a new network namespace: %s is up", it.Name)
		}
	}
	return err
}

// dropPackets loses all that one node sends to another. They are dropped on arrival, so the sender gets no error.
func dropPackets(from, to *node) error {
	return to.nft("add rule ip faults input ip saddr " + from.host + " drop")
}

// dropConnections loses the connections that one node makes to another, and spares those made the other way.
func dropConnections(from, to *node) error {
	return to.nft("add rule ip faults input ip saddr " + from.host + " tcp dport " + peerPort + " drop")
}

func cutLink(a, b *node) error {
	return errors.Join(dropPackets(a, b), dropPackets(b, a))
}

func healNetwork(nodes []*node) error {
	for _, n := range nodes {
		if err := n.nft("flush chain ip faults input"); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) nft(script string) error {
	return ip(script+"\n", "netns", "exec", n.name, "nft", "--file", "-")
}

func ip(input string, args ...string) error {
	command := exec.Command("ip", args...)
	command.Stdin = strings.NewReader(input)
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", command, err, bytes.TrimSpace(output))
	}
	return nil
}
