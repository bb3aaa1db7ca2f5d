"""Compares what this build makes of the killed run with what the released program made of it.

    same_chain.py CLUSTER FOLDER

FOLDER holds the content of a killed-run-VERSION.tar.xz.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

Line = dict[str, Any]
CLUSTER, FOLDER = sys.argv[1], Path(sys.argv[2])
RUN = str(FOLDER / "run")


def cluster(*words: str) -> str:
    done = subprocess.run([CLUSTER, *words], stdout=subprocess.PIPE, text=True, timeout=300)
    assert done.returncode == 0, f"cluster {' '.join(words)}: {done.stdout}"
    return done.stdout


def lines(text: str) -> list[Line]:
    return [json.loads(line) for line in text.splitlines()]


def released(subject: str) -> list[Line]:
    return lines((FOLDER / f"{subject}.jsonl").read_text())


def assert_holds(now: Line, then: Line) -> None:
    """Keys may have been added."""
    changed = {key: (value, now.get(key)) for key, value in then.items() if now.get(key) != value}
    assert not changed, f"(released, now): {changed}"


def main() -> None:
    before = json.loads((FOLDER / "audit.json").read_text())
    assert before["epochs_completed"] >= 2 and before["nodes_moved"] > 0
    assert all(any(epoch[kind] for epoch in released("epochs")) for kind in ("joins", "leaves"))
    del before["notes"]
    assert_holds(json.loads(cluster("audit", RUN, "--json")), before)
    for subject in "accounts", "blocks", "epochs":
        for now, then in zip(
            lines(cluster("export", RUN, subject)), released(subject), strict=True
        ):
            assert_holds(now, then)

    summary = json.loads(cluster("--dir", RUN, "--duration", "20s", "--rate", "50", "--json"))
    assert summary["verdict"] == "pass" and summary["transfers"]["completed"] > 0, summary
    for event in "votes_lost", "store_damaged":
        assert not cluster("logs", RUN, "--event", event), f"a host logged {event}"
    after = json.loads(cluster("audit", RUN, "--json"))
    assert after["epochs_completed"] > before["epochs_completed"], "no epoch ended"
    kept = {block["hash"] for block in lines(cluster("export", RUN, "blocks"))}
    assert all(block["hash"] in kept for block in released("blocks")), "a final block is gone"
    print(f"ok: heights {before['heights']} became {after['heights']}")


if __name__ == "__main__":
    main()
