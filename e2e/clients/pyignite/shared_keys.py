"""pyignite's half of the tests in which two clients use the same keys.

shared_keys.py write ADDRESSES         stores an object that says "python" under each key
shared_keys.py expect ADDRESSES NAME   checks that the client NAME has replaced every one, and has added no entry

The Java and Node.js tests hold the same list of keys.
"""

import sys
from collections import OrderedDict
from datetime import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

from pyignite import Client, GenericObjectMeta
from pyignite.datatypes import (
    BinaryObject,
    CharObject,
    DateObject,
    DecimalArrayObject,
    DoubleObject,
    IntObject,
    LongObject,
    MapObject,
    String,
    TimestampObject,
)

Key = GenericObjectMeta("SharedKey", (), {}, schema=OrderedDict(name=String, number=IntObject))
Pair = GenericObjectMeta("SharedPair", (), {}, schema=OrderedDict(first=BinaryObject, second=BinaryObject))
Bag = GenericObjectMeta("SharedBag", (), {}, schema=OrderedDict(prices=DecimalArrayObject, counts=MapObject))
Note = GenericObjectMeta("SharedNote", (), {}, schema=OrderedDict(author=String, position=IntObject))

KEYS: list[tuple[Any, Any]] = [
    (7, IntObject),
    (7, LongObject),
    (2.5, DoubleObject),
    (True, None),
    ("ключ 🔑", None),
    (Decimal("-1234567890123456789012.5"), None),
    (datetime.fromtimestamp(1_700_000_000), DateObject),
    (Key(name="plain", number=1), None),
    # The Node.js client hashes bytes above 127 differently from the other two.
    (Key(name="größe", number=-2), None),
    # The second field starts at offset 255, for which pyignite takes two bytes and Java one.
    (Key(name="x" * 226, number=3), None),
    ("é", CharObject),
    (b"\x01\xfe", None),
    (UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6"), None),
    ((datetime.fromtimestamp(1_700_000_000), 456_789), TimestampObject),
    # The other two write a NaN without a sign.
    (-float("nan"), DoubleObject),
    # The Node.js client pads a decimal with a zero byte, and each client has its own order for a map.
    (Bag([Decimal("1.5")], (MapObject.HASH_MAP, {"b": 2, "a": 1})), None),
    # Java writes the second field as a handle to the first.
    (Pair(first=Key(name="twin", number=4), second=Key(name="twin", number=4)), None),
]


def main(action: str, addresses: str, author: str = "python") -> None:
    client = Client(compact_footer=True)
    nodes = [(host, int(port)) for host, port in (address.split(":") for address in addresses.split(","))]
    with client.connect(nodes):
        cache = client.get_or_create_cache("shared-keys")
        if action == "write":
            # With partition awareness on, pyignite never registers a class that it uses only as a key.
            for key_class in (Key, Pair, Bag):
                client.register_binary_type(key_class)
            for position, (key, hint) in enumerate(KEYS):
                cache.put(key, Note(author=author, position=position), key_hint=hint)
        expected = [(author, position) for position in range(len(KEYS))]
        notes = [cache.get(key, key_hint=hint) for key, hint in KEYS]
        by_key = [note and (note.author, note.position) for note in notes]
        with cache.scan() as entries:
            scanned = sorted((note.author, note.position) for _, note in entries)
    if by_key != expected or scanned != expected:
        sys.exit(f"pyignite expected {expected},\nfound by key {by_key},\nand by a scan {scanned}")
    print(f"pyignite reads all {len(KEYS)} shared keys as written by {author}")


if __name__ == "__main__":
    main(*sys.argv[1:])
