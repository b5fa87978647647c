"""rest_objects.py ADDRESSES REST_URL: checks that pyignite and the REST API read and replace each other's objects."""

import json
import sys
import urllib.parse
import urllib.request
from collections import OrderedDict
from decimal import Decimal
from typing import Any
from uuid import UUID

from pyignite import Client, GenericObjectMeta
from pyignite.datatypes import (
    BinaryObject,
    DecimalObject,
    IntObject,
    LongArrayObject,
    LongObject,
    String,
    UUIDObject,
)

Seat = GenericObjectMeta("RestSeat", (), {}, schema=OrderedDict(row=IntObject, hall=String))
Ticket = GenericObjectMeta(
    "RestTicket",
    (),
    {},
    schema=OrderedDict(
        number=LongObject, buyer=String, price=DecimalObject, code=UUIDObject, days=LongArrayObject, seat=BinaryObject
    ),
)


def expect(what: str, found: Any, expected: Any) -> None:
    if found != expected:
        sys.exit(f"{what}: expected {expected!r},\nfound {found!r}")


def main(addresses: str, url: str) -> None:
    # The node is on this machine, whatever proxy the environment names.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def rest(cmd: str, **parameters: str) -> Any:
        form = urllib.parse.urlencode({"cmd": cmd, "cacheName": "rest-objects", **parameters})
        with opener.open(url, form.encode(), timeout=120) as response:
            envelope = json.load(response, parse_float=Decimal)
        expect(f"the error of {cmd}", envelope["error"], None)
        return envelope["response"]

    client = Client()
    nodes = [(host, int(port)) for host, port in (address.split(":") for address in addresses.split(","))]
    rest("getorcreate", backups="1")
    with client.connect(nodes):
        cache = client.get_cache("rest-objects")

        guest = {"name": "Zoë 🎟", "age": 36, "points": 2**40, "score": 0.5, "member": True, "note": None}
        nested = {"tags": ["a", 1], "address": {"city": "Oslo"}}
        rest("put", keyType="long", key="1", valueType="RestGuest", val=json.dumps(guest | nested))
        rest("put", keyType="long", key="2", valueType="RestGuest", val='{"note": "late", "name": "Al"}')
        first, second = cache.get(1), cache.get(2)
        expect("REST's object", {name: getattr(first, name, None) for name in guest}, guest)
        expect("its list and its map", (first.tags[1], dict(first.address[1])), (["a", 1], {"city": "Oslo"}))
        expect("one with other fields", (second.name, second.note), ("Al", "late"))

        code, price = UUID(int=2**100 + 7), Decimal("12345678901234567890.25")
        # With partition awareness on, pyignite does not register the class of a key by itself.
        client.register_binary_type(Seat)
        seat = Seat(row=7, hall="größe")
        cache.put(seat, Ticket(number=1, buyer="Ada", price=price, code=code, days=[1, 2**62], seat=seat))
        # The members of the key come in another order than pyignite's fields.
        key = {"keyType": "RestSeat", "key": '{"hall": "größe", "row": 7}'}
        shown = rest("get", **key)
        fields = {"number": 1, "buyer": "Ada", "price": price, "code": str(code), "days": [1, 2**62]}
        expect("pyignite's object", shown, fields | {"seat": {"row": 7, "hall": "größe"}})

        changed = json.dumps(shown | {"buyer": "Grace"}, default=str)
        expect(
            "cas", rest("cas", **key, valueType="RestTicket", val=changed, val2=json.dumps(shown, default=str)), True
        )
        ticket = cache.get(seat)
        found = (ticket.buyer, ticket.number, ticket.price, ticket.code, ticket.days, ticket.seat.hall)
        expect("the object that REST put back", found, ("Grace", 1, price, code, [1, 2**62], "größe"))
        expect("entries", cache.get_size(), 3)
    print("pyignite and REST read and replace each other's objects")


if __name__ == "__main__":
    main(*sys.argv[1:])
