"""Tiny workspaces for the tests of these tools."""

import subprocess
import tempfile
from pathlib import Path

from crates import Workspace

RUSTDOC = Path(__file__).resolve().with_name("rustdoc-json")


def documented(sources: dict[str, str], released: list[str]) -> Workspace:
    """Each crate may use those before it, and has the feature `internal` on."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--edition=2024", "--crate-type=lib", '--cfg=feature="internal"', f"-L{folder}"]
        for place, (crate, source) in enumerate(sources.items(), 1):
            file = Path(folder, f"{crate}.rs")
            file.write_text(source)
            arguments = [*flags, "--out-dir", folder, str(file)]
            subprocess.run([str(RUSTDOC), *arguments], check=True)
            if place < len(sources):
                subprocess.run(["rustc", "--emit=metadata", "-Awarnings", *arguments], check=True)
                flags.append(f"--extern={crate}")
        return Workspace(Path(folder), released)
