"""Signs a cross-shard transfer, submits it, and verifies its credit and the new balance.

Usage: python transfer.py SECRET_KEY_HEX API_URL...
Needs: pip install pynacl blake3 py_ecc. The formats are in docs/api.md.
"""

import hashlib
import json
import sys
import time
import urllib.error
import urllib.request
from functools import reduce
from typing import Any, NamedTuple

from blake3 import blake3
from nacl.signing import SigningKey
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check
from py_ecc.bls.hash_to_curve import hash_to_G1
from py_ecc.optimized_bls12_381.optimized_curve import G2, add, neg
from py_ecc.optimized_bls12_381.optimized_pairing import final_exponentiate, pairing

DOMAIN = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_"
COUNTS = ("sent", "sent_before_epoch", "credited", "recorded")
unhex: Any = bytes.fromhex


class Account(NamedTuple):
    balance: int
    nonce: int
    height: int  # of the block after which they hold


def call(urls: list[str], path: str, body: Any = None) -> Any:
    """The answer of the first host that has one, or None."""
    data = None if body is None else json.dumps(body).encode()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for url in urls:
        request = urllib.request.Request(url + path, data, {"Content-Type": "application/json"})
        try:
            with opener.open(request, timeout=30) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            require(error.code in (404, 410, 421, 429, 503), error.read().decode())
    return None


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def tagged(domain: str, *parts: bytes) -> bytes:
    return blake3(b"spchain/" + domain.encode() + b"\0" + b"".join(parts)).digest()


def parse_header(raw: bytes) -> dict[str, Any]:
    rest = iter(raw)

    def byte() -> int:
        value = next(rest, -1)
        require(value >= 0, "the header is cut short")
        return value

    def number() -> int:
        low = byte()
        return low if low < 128 else low - 128 + (number() << 7)

    def string() -> bytes:
        return bytes(byte() for _ in range(number()))

    header: dict[str, Any] = {name: string() for name in ("chain", "parent", "root", "body")}
    header |= {name: number() for name in ("version", "shard", "epoch", "height", "slot", "leader")}
    header |= {"seed": string(), "epoch_start": number()}
    header |= {name: [number() for _ in range(number())] for name in COUNTS}
    header |= {name: string() if byte() else None for name in ("state_root", "decision")}
    header["epoch_end"] = (string(), number()) if byte() else None
    # The header's own version counts: a chain moves to format 3 whatever its genesis says.
    return header | {"accounts_root": string() if header["version"] == 3 else None}


def final_header(urls: list[str], chain: bytes, proof: Any) -> dict[str, Any]:
    """The header's fields, once a quorum of its shard is shown to have signed its commit."""
    raw, certificate = unhex(proof["header_bytes"]), proof["certificate"]
    header = parse_header(raw)
    members = call(urls, f"/v1/epochs/{header['epoch']}")["shards"][header["shard"]]
    bits = int.from_bytes(unhex(certificate["signers"]), "little")
    keys = [unhex(member["key"]) for place, member in enumerate(members) if bits >> place & 1]
    require(len(keys) > len(members) // 2 and not bits >> len(members), "no quorum")
    place = header["shard"].to_bytes(4) + header["epoch"].to_bytes(8) + header["height"].to_bytes(8)
    place += certificate["statement"]["at"]["round"].to_bytes(4) + header["parent"]
    message = tagged("vote", chain, place, b"\2", tagged("header", raw))
    # py_ecc names its decoders for keys in G1; here signatures are in G1 and keys in G2.
    key = reduce(add, (signature_to_G2(key) for key in keys))
    signature = pubkey_to_G1(unhex(certificate["signature"]))
    point = hash_to_G1(message, DOMAIN, hashlib.sha256)  # type: ignore[arg-type]
    quotient = pairing(G2, neg(signature), False) * pairing(key, point, False)
    signed = subgroup_check(signature) and final_exponentiate(quotient) == quotient.one()
    require(signed, "the certificate's signature is wrong")
    return header


def climb(node: bytes, index: int, count: int, path: list[bytes]) -> bytes:
    require(index < count, "the leaf is outside its tree")
    while count > 1:
        if index ^ 1 < count:
            sibling, *path = path
            node = blake3(b"\1" + (sibling + node if index % 2 else node + sibling)).digest()
        index, count = index // 2, (count + 1) // 2
    require(not path, "the path is too long")
    return node


def merkle_root(nodes: list[bytes]) -> bytes:
    while len(nodes) > 1:
        pairs = [b"".join(nodes[at : at + 2]) for at in range(0, len(nodes), 2)]
        nodes = [blake3(b"\1" + pair).digest() if len(pair) == 64 else pair for pair in pairs]
    return nodes[0]


def verify(urls: list[str], chain: bytes, receipt: bytes, proof: Any) -> None:
    """Raises unless the proof shows that the receipt was debited and credited."""
    inclusion, debit = proof["inclusion"], final_header(urls, chain, proof["debit"])
    destination = int.from_bytes(receipt[32:52]) % len(debit["sent"])
    roots, path = ([unhex(one) for one in inclusion[name]] for name in ("subtree_roots", "path"))
    subtree = climb(blake3(b"\0" + receipt).digest(), inclusion["index"], inclusion["count"], path)
    require(subtree == roots[destination], "the receipt is not in its subtree")
    root = merkle_root([blake3(b"\0" + one).digest() for one in roots])
    require(root == debit["root"], "the subtree is not under the header")
    if destination != debit["shard"]:
        credit = final_header(urls, chain, proof["credit"])
        credited = credit["credited"][debit["shard"]] >= debit["sent"][destination]
        require(credit["shard"] == destination and credited, "the batch is not credited")


def verify_account(urls: list[str], chain: bytes, address: bytes, proof: Any) -> Account:
    """The account as the proof shows it. An address that was never used holds nothing."""
    header, page = final_header(urls, chain, proof["block"]), unhex(proof["inclusion"]["page"])
    key = int.from_bytes(address)
    require(key % len(header["sent"]) == header["shard"], "the header is of another shard")
    node = tagged("accounts/page", page)
    for branch in proof["inclusion"]["path"]:
        bit, sibling = branch["bit"], unhex(branch["sibling"])
        require(0 <= bit < 160 and len(sibling) == 32, "a branch is malformed")
        pair = sibling + node if key >> (159 - bit) & 1 else node + sibling
        node = tagged("accounts/branch", bytes([bit]), pair)
    require(node == header["accounts_root"], "the page is not under the header")
    records = {page[at : at + 20]: page[at + 20 : at + 44] for at in range(0, len(page), 44)}
    record = records.get(address, bytes(24))
    balance, nonce = (int.from_bytes(part, "little") for part in (record[:16], record[16:]))
    return Account(balance, nonce, header["height"])


def account(urls: list[str], chain: bytes, address: bytes) -> Account:
    """Verifies the newest proof that any host gives."""
    for _ in range(120):
        answers = [call([url], f"/v1/accounts/{address.hex()}/proof") for url in urls]
        if newest := max(filter(None, answers), key=lambda one: one["height"], default=None):
            return verify_account(urls, chain, address, newest["proof"])
        time.sleep(0.5)
    raise TimeoutError("no host proves the account: does its shard make blocks?")


def send(urls: list[str], key: SigningKey, amount: int) -> tuple[bytes, bytes, Any]:
    """Pays an address in the next shard. Returns the chain id, the receipt and its proof."""
    genesis, public = call(urls, "/v1/genesis"), bytes(key.verify_key)
    chain, sender = unhex(genesis["chain"]), tagged("address", public)[:20]
    recipient = (int.from_bytes(sender) + 1).to_bytes(20)
    nonce = call(urls, f"/v1/accounts/{sender.hex()}")["nonce"]
    name = tagged("transfer", chain, public, recipient, amount.to_bytes(16), nonce.to_bytes(8))
    fields = {"chain": chain, "sender_key": public, "recipient": recipient, "payload": b""}
    fields["signature"] = key.sign(name).signature
    transfer = {field: value.hex() for field, value in fields.items()}
    for _ in range(120):
        call(urls, "/v1/transfers", transfer | {"amount": str(amount), "nonce": nonce})
        time.sleep(0.5)
        for url in urls:
            view = call([url], f"/v1/transfers/{name.hex()}")
            if view and view["state"] == "completed":
                return chain, name + recipient + amount.to_bytes(16), view["proof"]
    raise TimeoutError("the transfer did not complete: is the account funded?")


if __name__ == "__main__":
    chain, receipt, proof = send(sys.argv[2:], SigningKey(unhex(sys.argv[1])), 5)
    verify(sys.argv[2:], chain, receipt, proof)
    print(f"transfer {receipt[:32].hex()} is debited and credited")
    balance, _, height = account(sys.argv[2:], chain, receipt[32:52])
    print(f"the recipient has {balance} after height {height}")
