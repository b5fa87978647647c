package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"
)

// A node is a name, an address and a data folder, which one process after another takes on.
type node struct {
	name, host, walMode string
	// disk is a small file system that holds the data folder.
	disk    string
	process *process
}

type process struct {
	*exec.Cmd
	// doomed is set once the test has asked the process to end.
	doomed atomic.Bool
	ended  chan struct{}
}

func (n *node) String() string { return n.name }

// start runs the node in its namespace. If it ends unasked, the test is aborted.
func (c *cluster) start(n *node) error {
	output, err := os.OpenFile(filepath.Join(c.folder, n.name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer output.Close()
	// "ip" replaces itself with the node, so signals reach the node.
	p := &process{ended: make(chan struct{}), Cmd: exec.Command("ip", "netns", "exec", n.name,
		c.binary, "node", "--config", c.configFile(), "--consistent-id", n.name, "--host", n.host,
		"--data-dir", filepath.Join(n.disk, "node"), "--wal-mode", n.walMode)}
	p.Stdout, p.Stderr = output, output
	if err := p.Start(); err != nil {
		return err
	}
	n.process = p
	go func() {
		defer close(p.ended)
		if err := p.Wait(); !p.doomed.Load() {
			c.abort(fmt.Errorf("%s ended by itself: %v", n, err))
		}
	}()
	return nil
}

func (n *node) signal(signal syscall.Signal) error {
	return n.process.Process.Signal(signal)
}

// end sends the signal and waits for the process to end.
func (n *node) end(ctx context.Context, signal syscall.Signal) (*os.ProcessState, error) {
	n.process.doomed.Store(true)
	if err := n.signal(signal); err != nil {
		return nil, err
	}
	select {
	case <-n.process.ended:
		return n.process.ProcessState, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-time.After(patience):
		return nil, fmt.Errorf("%s still runs %v after signal %d", n, patience, signal)
	}
}
