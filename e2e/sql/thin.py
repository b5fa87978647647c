"""SQL over Ignite's thin protocol. It never retries and never reconnects, so that a test sees every error."""

import socket
import struct
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from io import BytesIO
from typing import Any

Cell = bool | int | float | Decimal | str | date | datetime | None
Row = tuple[Cell, ...]

DEADLINE_SECONDS = 180
GET, QUERY, PAGE = 1000, 2004, 2005
LONG, DOUBLE, BOOLEAN, STRING, DATE, DECIMAL, TIMESTAMP, NULL = 4, 6, 8, 9, 11, 30, 33, 101
FIXED = {1: "b", 2: "h", 3: "i", LONG: "q", 5: "f", DOUBLE: "d", BOOLEAN: "?"}
EPOCH = datetime(1970, 1, 1)
MILLISECOND = timedelta(milliseconds=1)


class Refused(Exception):
    """The node answered with an error."""


def encode(cell: Cell) -> bytes:
    match cell:
        case None:
            return bytes([NULL])
        case bool():
            return struct.pack("<B?", BOOLEAN, cell)
        case int():
            return struct.pack("<Bq", LONG, cell)
        case float():
            return struct.pack("<Bd", DOUBLE, cell)
        case str():
            return struct.pack("<Bi", STRING, len(cell.encode())) + cell.encode()
        case datetime():
            return struct.pack("<Bqi", TIMESTAMP, (cell - EPOCH) // MILLISECOND, cell.microsecond % 1000 * 1000)
        case date():
            return struct.pack("<Bq", DATE, (cell - EPOCH.date()) // MILLISECOND)
        case Decimal():
            sign, digits, exponent = cell.as_tuple()
            magnitude = int("".join(map(str, digits)))
            size = magnitude.bit_length() // 8 + 1
            signed = magnitude | sign << (8 * size - 1)
            return struct.pack("<Bii", DECIMAL, -int(exponent), size) + signed.to_bytes(size)


class Reply(BytesIO):
    def take(self, kind: str) -> Any:
        return struct.unpack("<" + kind, self.read(struct.calcsize(kind)))[0]

    def cell(self) -> Cell:
        code = self.take("B")
        if code in FIXED:
            fixed: Cell = self.take(FIXED[code])
            return fixed
        if code == STRING:
            return self.read(self.take("i")).decode()
        if code == DATE:
            return (EPOCH + timedelta(milliseconds=self.take("q"))).date()
        if code == TIMESTAMP:
            return EPOCH + timedelta(milliseconds=self.take("q"), microseconds=self.take("i") // 1000)
        if code == DECIMAL:
            scale, size = self.take("i"), self.take("i")
            sign, magnitude = divmod(int.from_bytes(self.read(size)), 1 << (8 * size - 1))
            return Decimal(f"{'-' * sign}{magnitude}E{-scale}")
        assert code == NULL, f"a cell has the type code {code}"
        return None


class Connection:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=DEADLINE_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self._socket.makefile("rb")
        try:
            # Version 1.2, whose replies have the simplest header.
            if not self._exchange(struct.pack("<B3hB", 1, 1, 2, 0, 2)).take("?"):
                raise ConnectionError("the node refused the handshake")
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._input.close()
        self._socket.close()

    def sql(self, text: str, arguments: Sequence[Cell] = (), page_rows: int = 1024) -> list[Row]:
        return list(self.stream(text, arguments, page_rows))

    def stream(self, text: str, arguments: Sequence[Cell] = (), page_rows: int = 1024) -> Iterator[Row]:
        request = struct.pack("<iBBii", 0, 0, NULL, page_rows, -1) + encode(text) + struct.pack("<i", len(arguments))
        # Any kind of statement, none of the six flags, no timeout and no names.
        reply = self._call(QUERY, request + b"".join(map(encode, arguments)) + bytes(16))
        cursor, width = reply.take("q"), reply.take("i")
        while True:
            for _ in range(reply.take("i")):
                yield tuple(reply.cell() for _ in range(width))
            if not reply.take("?"):
                return
            reply = self._call(PAGE, struct.pack("<q", cursor))

    def get(self, cache: str, key: Cell) -> Cell:
        cache_id = 0
        for letter in cache:
            cache_id = (31 * cache_id + ord(letter)) % 2**32
        return self._call(GET, struct.pack("<IB", cache_id, 0) + encode(key)).cell()

    def _call(self, op: int, payload: bytes) -> Reply:
        reply = self._exchange(struct.pack("<hq", op, 0) + payload)
        _request, status = reply.take("q"), reply.take("i")
        if status:
            raise Refused(reply.cell())
        return reply

    def _exchange(self, request: bytes) -> Reply:
        self._socket.sendall(struct.pack("<i", len(request)) + request)
        return Reply(self._read(int.from_bytes(self._read(4), "little")))

    def _read(self, size: int) -> bytes:
        data = self._input.read(size)
        if len(data) < size:
            raise ConnectionError("the node closed the connection")
        return data
