package main

// As much of Ignite's thin protocol as the test needs, with longs for keys and values. Unlike a real client, this one
// never retries and never turns to another node, so the history holds just what one node answered.

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"
)

const (
	opGet             = 1000
	opPut             = 1001
	opReplaceIfEquals = 1010
	opRemoveKey       = 1016
	opTxStart         = 4000
	opTxEnd           = 4001

	requestInTransaction = 2
	replyIsError         = 1
	replyHasTopology     = 2
	// noTransaction is no id that a node gives out.
	noTransaction = 0

	typeLong   = 4
	typeString = 9
	typeNull   = 101

	// socketTimeout bounds a handshake and a write, which only a paused node holds up.
	socketTimeout = 10 * time.Second
	// maxReplyBytes is far above the longest error message.
	maxReplyBytes = 1 << 16
)

var le = binary.LittleEndian

// handshake asks for version 1.5.0, the first with transactions.
var handshake = []byte{1, 1, 0, 5, 0, 0, 0, 2}

// errMalformed marks a reply that no fault excuses.
var errMalformed = errors.New("malformed reply")

// A refusal is an error that the node answered with, as opposed to silence or a broken connection.
type refusal string

func (r refusal) Error() string { return string(r) }

// These are the words by which a refusal names its cause.
const (
	noMajority    = "majority"
	fullDisk      = "is full"
	lostPartition = "is lost"
	inDoubt       = "may or may not"
)

func refusedFor(err error, cause string) bool {
	var reason refusal
	return errors.As(err, &reason) && strings.Contains(string(reason), cause)
}

// A connection carries any number of requests at a time.
type connection struct {
	socket net.Conn
	// broken is done once the connection has ended, and has the cause.
	broken context.Context
	fail   context.CancelCauseFunc

	mutex   sync.Mutex
	lastID  uint64
	waiting map[uint64]chan []byte
}

func dial(ctx context.Context, address string) (*connection, error) {
	socket, err := (&net.Dialer{Timeout: socketTimeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	c := &connection{socket: socket, waiting: map[uint64]chan []byte{}}
	c.broken, c.fail = context.WithCancelCause(context.Background())
	context.AfterFunc(c.broken, func() { socket.Close() })
	if err := c.greet(); err != nil {
		c.fail(err)
		return nil, err
	}
	go func() { c.fail(c.receive()) }()
	return c, nil
}

func (c *connection) greet() error {
	if err := errors.Join(c.socket.SetReadDeadline(time.Now().Add(socketTimeout)), c.send(handshake)); err != nil {
		return err
	}
	reply, err := readFrame(c.socket)
	if err != nil {
		return err
	}
	if len(reply) == 0 || reply[0] != 1 {
		return fmt.Errorf("the handshake was refused: %q", reply)
	}
	return c.socket.SetReadDeadline(time.Time{})
}

func (c *connection) send(body []byte) error {
	if err := c.socket.SetWriteDeadline(time.Now().Add(socketTimeout)); err != nil {
		return err
	}
	_, err := c.socket.Write(append(le.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

func readFrame(reader io.Reader) ([]byte, error) {
	var length uint32
	if err := binary.Read(reader, le, &length); err != nil {
		return nil, err
	}
	if length > maxReplyBytes {
		return nil, fmt.Errorf("%w: %d bytes", errMalformed, length)
	}
	body := make([]byte, length)
	_, err := io.ReadFull(reader, body)
	return body, err
}

// receive hands each reply to its caller, until the connection breaks.
func (c *connection) receive() error {
	reader := bufio.NewReader(c.socket)
	for {
		reply, err := readFrame(reader)
		if err != nil {
			return err
		}
		if len(reply) < 10 {
			return fmt.Errorf("%w: %x", errMalformed, reply)
		}
		id := le.Uint64(reply)
		c.mutex.Lock()
		caller, known := c.waiting[id]
		delete(c.waiting, id)
		c.mutex.Unlock()
		if !known {
			return fmt.Errorf("%w: request %d awaits none", errMalformed, id)
		}
		caller <- reply[8:]
	}
}

// exchange sends a request, and gives the payload of its reply.
func (c *connection) exchange(ctx context.Context, op uint16, payload []byte) ([]byte, error) {
	// It has room for the reply, since the caller may have given up by then.
	replies := make(chan []byte, 1)
	c.mutex.Lock()
	c.lastID++
	id := c.lastID
	c.waiting[id] = replies
	c.mutex.Unlock()
	if err := c.send(append(le.AppendUint64(le.AppendUint16(nil, op), id), payload...)); err != nil {
		c.fail(err)
	}
	select {
	case reply := <-replies:
		return unwrap(reply)
	case <-c.broken.Done():
		return nil, context.Cause(c.broken)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func unwrap(reply []byte) ([]byte, error) {
	const topologyBytes, statusBytes, stringHeadBytes = 12, 4, 5
	flags, rest := le.Uint16(reply), reply[2:]
	if flags&replyHasTopology != 0 && len(rest) >= topologyBytes {
		flags, rest = flags&^replyHasTopology, rest[topologyBytes:]
	}
	switch {
	case flags == 0:
		return rest, nil
	case flags == replyIsError && len(rest) >= statusBytes+stringHeadBytes && rest[statusBytes] == typeString:
		return nil, refusal(rest[statusBytes+stringHeadBytes:])
	}
	return nil, fmt.Errorf("%w: %x", errMalformed, reply)
}

// begin starts a transaction with no timeout and no label.
func (c *connection) begin(ctx context.Context, pessimistic bool) (uint32, error) {
	concurrencyAndIsolation := []byte{0, 2}
	if pessimistic {
		concurrencyAndIsolation = []byte{1, 1}
	}
	reply, err := c.exchange(ctx, opTxStart, append(le.AppendUint64(concurrencyAndIsolation, 0), typeNull))
	if err != nil {
		return 0, err
	}
	if len(reply) != 4 {
		return 0, fmt.Errorf("%w: %x", errMalformed, reply)
	}
	return le.Uint32(reply), nil
}

func (c *connection) commit(ctx context.Context, transaction uint32) error {
	_, err := c.exchange(ctx, opTxEnd, append(le.AppendUint32(nil, transaction), 1))
	return err
}

func (c *connection) call(ctx context.Context, r request, transaction uint32) (answer, error) {
	op, payload := encode(r, transaction)
	reply, err := c.exchange(ctx, op, payload)
	if err != nil {
		return answer{}, err
	}
	return decode(r.kind, reply)
}

func encode(r request, transaction uint32) (uint16, []byte) {
	op, operands := uint16(opGet), []int64{r.key}
	switch r.kind {
	case put:
		op, operands = opPut, []int64{r.key, r.value}
	case compareAndSet:
		op, operands = opReplaceIfEquals, []int64{r.key, r.expected, r.value}
	case remove:
		op = opRemoveKey
	}
	// A cache's id is Java's hash of its name.
	var cacheID uint32
	for _, letter := range cacheOf(r.key) {
		cacheID = 31*cacheID + uint32(letter)
	}
	body := le.AppendUint32(nil, cacheID)
	if transaction == noTransaction {
		body = append(body, 0)
	} else {
		body = le.AppendUint32(append(body, requestInTransaction), transaction)
	}
	for _, operand := range operands {
		body = le.AppendUint64(append(body, typeLong), uint64(operand))
	}
	return op, body
}

func decode(k kind, payload []byte) (answer, error) {
	switch {
	case k == get && len(payload) == 1 && payload[0] == typeNull:
		return answer{value: absent}, nil
	case k == get && len(payload) == 9 && payload[0] == typeLong:
		return answer{value: int64(le.Uint64(payload[1:]))}, nil
	case k == put && len(payload) == 0:
		return answer{}, nil
	case (k == compareAndSet || k == remove) && len(payload) == 1 && payload[0] <= 1:
		return answer{swapped: payload[0] == 1}, nil
	}
	return answer{}, fmt.Errorf("%w: %x", errMalformed, payload)
}
