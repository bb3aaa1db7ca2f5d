"""The example client and the OpenAPI schemas, against the running cluster in $RUN."""

import copy
import json
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import transfer
from blake3 import blake3
from jsonschema import Draft202012Validator
from nacl.signing import SigningKey

RUN = os.environ["RUN"]
URLS = [host["api"] for host in json.loads(Path(RUN, "hosts.json").read_text())["hosts"]]


def secret(account):
    command = [os.environ["CLUSTER"], "balance", RUN, account, "--json", "--secrets"]
    return json.loads(subprocess.check_output(command))["accounts"][0]["secret"]


def head(shard, debits=0):
    """The newest block, once it has so many debits. Older ones leave with the nodes that move."""
    deadline = time.monotonic() + 120
    while True:
        block = transfer.call(URLS, f"/v1/shards/{shard}/blocks/latest?transfers=true")
        if block and len(block["debited"]) >= debits:
            return block
        assert time.monotonic() < deadline, f"the load made no block of {debits} transfers"
        time.sleep(0.1)


@pytest.fixture(scope="module")
def heads_before():
    return [head(shard)["block"] for shard in range(2)]


@pytest.fixture(scope="module")
def sent(heads_before):
    return transfer.send(URLS, SigningKey(bytes.fromhex(secret("test:1"))), 7)


def flipped(text, place):
    raw = bytearray.fromhex(text)
    raw[place] ^= 1
    return raw.hex()


def test_the_example_runs_as_its_usage_says():
    command = [sys.executable, transfer.__file__, secret("test:0"), *URLS]
    output = subprocess.check_output(command, text=True)
    assert "is debited and credited" in output and "the recipient has 5 after" in output


def test_the_proof_is_across_shards_and_holds(sent):
    proof = sent[2]
    assert proof["debit"]["header"]["shard"] != proof["credit"]["header"]["shard"]
    transfer.verify(URLS, *sent)


@pytest.mark.parametrize(
    "path, place",
    [
        ("debit.header_bytes", 70),  # the receipts root
        ("debit.header_bytes", 110),  # the body hash, which only the signature guards
        ("debit.certificate.signature", 47),
        ("debit.certificate.signers", 0),
        ("inclusion.subtree_roots.0", 5),
        ("inclusion.subtree_roots.1", 5),
        ("credit.header_bytes", 110),
        ("credit.certificate.signature", 47),
    ],
)
def test_a_changed_byte_of_the_proof_fails(sent, path, place):
    chain, receipt, proof = copy.deepcopy(sent)
    *outer, last = [int(key) if key.isdigit() else key for key in path.split(".")]
    part = proof
    for key in outer:
        part = part[key]
    part[last] = flipped(part[last], place)
    with pytest.raises(ValueError):
        transfer.verify(URLS, chain, receipt, proof)


@pytest.mark.parametrize("place", [0, 40, 67])  # id, recipient, amount
def test_a_changed_byte_of_the_receipt_fails(sent, place):
    chain, receipt, proof = sent
    with pytest.raises(ValueError, match="not in its subtree"):
        transfer.verify(URLS, chain, bytes.fromhex(flipped(receipt.hex(), place)), proof)


def test_a_final_header_from_before_the_credit_proves_nothing(sent, heads_before):
    chain, receipt, proof = sent
    earlier = heads_before[proof["credit"]["header"]["shard"]]
    with pytest.raises(ValueError, match="not credited"):
        transfer.verify(URLS, chain, receipt, proof | {"credit": earlier})


def test_every_path_of_a_busy_block_leads_to_its_subtree_root():
    for name in head(0, debits=7)["debited"][:32]:
        views = (transfer.call([url], f"/v1/transfers/{name}") for url in URLS)
        inclusion = next(view["proof"] for view in views if view and "proof" in view)["inclusion"]
        receipt = bytes.fromhex(name + inclusion["receipt"]["recipient"])
        leaf = blake3(b"\0" + receipt + int(inclusion["receipt"]["amount"]).to_bytes(16)).digest()
        path = [bytes.fromhex(one) for one in inclusion["path"]]
        root = transfer.climb(leaf, inclusion["index"], inclusion["count"], path)
        assert root.hex() == inclusion["subtree_roots"][inclusion["destination"]]


def proof_of(address):
    deadline = time.monotonic() + 120
    while not (answer := transfer.call(URLS, f"/v1/accounts/{address.hex()}/proof")):
        assert time.monotonic() < deadline, "no host proves the account"
        time.sleep(0.1)
    return answer["proof"]


@pytest.fixture(scope="module")
def payee(sent):
    """The chain id, an address that holds 7, and the proof of that."""
    chain, address = sent[0], sent[1][32:52]
    deadline = time.monotonic() + 120
    while address.hex() not in (proof := proof_of(address))["inclusion"]["page"]:
        assert time.monotonic() < deadline, "no host has the credit"
        time.sleep(0.1)
    assert proof["inclusion"]["path"], "the ledger is too small to test a path"
    return chain, address, proof


def test_a_balance_is_proved_with_its_height(payee):
    height = payee[2]["block"]["header"]["height"]
    assert transfer.verify_account(URLS, *payee) == (7, 0, height)


def test_a_nonce_is_proved(sent):
    public = bytes(SigningKey(bytes.fromhex(secret("test:1"))).verify_key)
    assert transfer.account(URLS, sent[0], transfer.tagged("address", public)[:20]).nonce == 1


def test_an_address_that_was_never_used_is_proved_to_hold_nothing(sent):
    balance, nonce, height = transfer.account(URLS, sent[0], b"\x5a" * 20)
    assert (balance, nonce) == (0, 0) and height > 0


@pytest.mark.parametrize("forgery", ["balance", "absence", "sibling", "bit", "short", "root"])
def test_a_forged_balance_fails(payee, forgery):
    chain, address, proof = copy.deepcopy(payee)
    block, inclusion = proof["block"], proof["inclusion"]
    page, branch = inclusion["page"], inclusion["path"][0]
    at, reason = page.index(address.hex()), "not under the header"
    match forgery:
        case "balance":
            inclusion["page"] = flipped(page, at // 2 + 20)
        case "absence":
            inclusion["page"] = page[:at] + page[at + 88 :]
        case "sibling":
            branch["sibling"] = flipped(branch["sibling"], 0)
        case "bit":
            branch["bit"] += 1
        case "short":
            inclusion["path"].pop()
        case "root":
            root = transfer.tagged("accounts/page", b"").hex()
            signed = block["header"]["accounts_root"]
            block["header_bytes"] = block["header_bytes"].replace(signed, root)
            inclusion["page"], inclusion["path"], reason = "", [], "signature is wrong"
    with pytest.raises(ValueError, match=reason):
        transfer.verify_account(URLS, chain, address, proof)


@pytest.mark.parametrize("place, reason", [(0, "not under the header"), (19, "another shard")])
def test_a_true_proof_of_another_address_shows_no_absence(payee, place, reason):
    chain, address, _ = payee
    other = bytearray(address)
    other[place] ^= 0x81
    with pytest.raises(ValueError, match=reason):
        transfer.verify_account(URLS, chain, address, proof_of(other))


def closed(schema):
    """The schema with no undocumented field allowed."""
    if isinstance(schema, list):
        return [closed(one) for one in schema]
    if not isinstance(schema, dict):
        return schema
    shut = {"additionalProperties": False} if "properties" in schema else {}
    return shut | {key: closed(value) for key, value in schema.items()}


def check(name, value):
    components = closed(transfer.call(URLS, "/openapi.json")["components"])
    schema = {"$ref": f"#/components/schemas/{name}", "components": components}
    Draft202012Validator(schema).validate(value)


def test_answers_have_the_documented_fields_and_no_others(sent):
    _, receipt, _ = sent
    height = head(0, debits=1)["block"]["header"]["height"]
    for name, path in {
        "TransferState": f"/v1/transfers/{receipt[:32].hex()}",
        "Account": f"/v1/accounts/{receipt[32:52].hex()}",
        "ProvenAccount": f"/v1/accounts/{receipt[32:52].hex()}/proof",
        "Block": f"/v1/shards/0/blocks/{height}?transfers=true",
        "Genesis": "/v1/genesis",
        "Table": "/v1/epochs/latest",
        "Decisions": "/v1/decisions",
        "Status": "/v1/status",
        "Concerns": "/v1/concerns",
    }.items():
        check(name, transfer.call(URLS, path))


def test_the_stream_has_the_documented_fields():
    events = []
    for url in URLS:
        try:
            with urllib.request.urlopen(f"{url}/v1/stream?from=0", timeout=60) as stream:
                events.append(next(one for one in map(json.loads, stream) if one != "idle"))
        except urllib.error.HTTPError as error:
            check("Error", json.load(error))
    assert any("block" in event for event in events)
    for event in events:
        check("StreamEvent", event)
