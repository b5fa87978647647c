package main

// Each node's data folder is on a tmpfs of its own, which ends with our mount namespace. A file beside the folder fills
// it, as another program would.

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	diskBytes = 256 << 20
	// nearlyFull is less than a node keeps in reserve, and enough for its log to take removes.
	nearlyFull = 4 << 20
)

func (n *node) mountDisk(folder string) error {
	n.disk = filepath.Join(folder, n.name)
	if err := os.Mkdir(n.disk, 0o755); err != nil {
		return err
	}
	if err := syscall.Mount("tmpfs", n.disk, "tmpfs", 0, fmt.Sprint("size=", diskBytes)); err != nil {
		return fmt.Errorf("mounting %s: %w", n.disk, err)
	}
	return nil
}

// fillDisk takes all the space but freeBytes, and goes on taking whatever the node frees. The function that it returns
// gives it all back.
func (n *node) fillDisk(ctx context.Context, freeBytes int64) (release func() error) {
	const pause = 10 * time.Millisecond
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan error, 1)
	file, err := os.Create(filepath.Join(n.disk, "foreign"))
	go func() {
		for err == nil && sleep(ctx, pause) == nil {
			err = grow(file, freeBytes)
		}
		ended <- err
	}()
	return func() error {
		cancel()
		if err := <-ended; err != nil {
			return err
		}
		return errors.Join(file.Close(), os.Remove(file.Name()))
	}
}

func grow(file *os.File, freeBytes int64) error {
	var disk syscall.Statfs_t
	if err := syscall.Fstatfs(int(file.Fd()), &disk); err != nil {
		return err
	}
	zeros := make([]byte, 64<<10)
	for left := int64(disk.Bavail)*disk.Bsize - freeBytes; left > 0; left -= int64(len(zeros)) {
		// The node writes meanwhile, so the end may come early.
		if _, err := file.Write(zeros[:min(left, int64(len(zeros)))]); errors.Is(err, syscall.ENOSPC) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}
