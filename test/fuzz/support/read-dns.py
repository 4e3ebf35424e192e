"""Reads DNS messages with dnspython. Takes a JSON list of messages in hexadecimal, and prints a
list of two readings of each: `library` of the whole message, and `framing` of only what the BPF
programs look at. A reading is null if the message is malformed."""

import json
import sys

import dns.exception
import dns.message
import dns.name
import dns.rdata
import dns.wire

HEADER_SIZE = 12
POINTER = 0xC0


class PointerIntoHeader(dns.exception.FormError):
    """The library takes the header's bytes for a name. No server writes such a pointer."""


def is_address(rdclass, rdtype):
    return rdclass == dns.rdataclass.IN and rdtype in (dns.rdatatype.A, dns.rdatatype.AAAA)


def reading(id, flags, questions, addresses):
    return {
        "id": id,
        "flags": int(flags),
        "questions": [
            {"labels": [label.lower().hex() for label in name.labels[:-1]], "kind": kind}
            for name, *kind in questions
        ],
        "addresses": [[rdata.to_wire().hex(), ttl] for rdata, ttl in addresses],
    }


def read_whole(wire):
    message = dns.message.from_wire(wire, one_rr_per_rrset=True)
    return reading(
        message.id,
        message.flags,
        [(each.name, each.rdtype, each.rdclass) for each in message.question],
        [
            (rdata, rrset.ttl)
            for rrset in message.answer
            if is_address(rrset.rdclass, rrset.rdtype)
            for rdata in rrset
        ],
    )


def read_labels(parser):
    """Reads a name up to its end or its first pointer, which must point before the name."""
    start, labels = parser.current, []
    while 0 < (length := parser.get_uint8()) < POINTER:
        labels.append(parser.get_bytes(length))
    if length:
        target = (length - POINTER) << 8 | parser.get_uint8()
        if target < HEADER_SIZE:
            raise PointerIntoHeader
        if target >= start:
            raise dns.name.BadPointer
    # This checks the lengths of the labels and of the name.
    return dns.name.Name([*labels, b""])


def read_framing(wire):
    parser = dns.wire.Parser(wire)
    id, flags, question_count, answer_count, _, _ = parser.get_struct("!6H")
    questions = [(read_labels(parser), *parser.get_struct("!HH")) for _ in range(question_count)]
    addresses = []
    # Of a query, the programs read only the question.
    for _ in range(answer_count if flags & dns.flags.QR else 0):
        read_labels(parser)
        rdtype, rdclass, ttl = parser.get_struct("!HHI")
        data = parser.get_counted_bytes(2)
        if is_address(rdclass, rdtype):
            rdata = dns.rdata.from_wire(rdclass, rdtype, data, 0, len(data))
            addresses.append((rdata, ttl if ttl < 2**31 else 0))
    return reading(id, flags, questions, addresses)


def read(wire):
    result = {"library": None, "framing": None}
    for name, reader in [("library", read_whole), ("framing", read_framing)]:
        try:
            result[name] = reader(wire)
        except (dns.exception.DNSException, ValueError) as error:
            result["pointsIntoHeader"] = isinstance(error, PointerIntoHeader)
    return result


json.dump([read(bytes.fromhex(text)) for text in json.load(sys.stdin)], sys.stdout)
