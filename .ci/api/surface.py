"""Holds the released crates to the record of what they promised.

    surface.py record DOCS RECORDS [FEATURE]  writes the facts of each crate to RECORDS/CRATE.txt
    surface.py check DOCS RECORDS [FEATURE]   fails unless every recorded fact still holds

DOCS has rustdoc's JSON for every crate of the workspace. If that was made with a FEATURE on, only
the facts that the feature adds count. They are in RECORDS/CRATE+FEATURE.txt.
"""

import sys
from pathlib import Path

from crates import Workspace
from facts import Facts

RELEASED = ["spchain_proto", "spchain_actors", "spchain_runtime", "spchain"]


def read(records: Path, crate: str, feature: str = "") -> set[str]:
    file = file_of(records, crate, feature)
    return set() if feature and not file.exists() else set(file.read_text().splitlines())


def file_of(records: Path, crate: str, feature: str) -> Path:
    return records / f"{crate}{'+' if feature else ''}{feature}.txt"


def record(workspace: Workspace, records: Path, feature: str = "") -> None:
    for crate in workspace.released:
        facts = Facts(workspace, crate, None).all() - (read(records, crate) if feature else set())
        if facts:
            file_of(records, crate, feature).write_text("\n".join(sorted(facts)) + "\n")


def check(workspace: Workspace, records: Path, feature: str = "") -> tuple[int, list[str]]:
    """How many facts are recorded, and those that no longer hold."""
    paths = {
        f"{crate}::{fact.partition(': ')[0]}"
        for crate in workspace.released
        for fact in read(records, crate) | read(records, crate, feature)
    }
    count, broken = 0, []
    for crate in workspace.released:
        promised = read(records, crate, feature)
        count += len(promised)
        lost = promised - Facts(workspace, crate, paths).all()
        broken += [f"{crate}::{fact}" for fact in sorted(lost)]
    return count, broken


def main(arguments: list[str]) -> int:
    match arguments:
        case ["record", docs, records, *feature]:
            record(Workspace(Path(docs), RELEASED), Path(records), *feature)
            return 0
        case ["check", docs, records, *feature]:
            count, broken = check(Workspace(Path(docs), RELEASED), Path(records), *feature)
            for fact in broken:
                print(f"no longer true: {fact}", file=sys.stderr)
            print(f"{count - len(broken)} of {count} released facts hold", *feature)
            return 1 if broken or not count else 0
    print(__doc__, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
