"""Earlier releases, from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMITS = {1: "1d19164", 2: "5e36e58"}
FOLDERS = {"pmpdae": "pmpdae", "models": "pmpdae/models"}  # of the repository, and as installed


def unpack(release: int, folder: Path) -> bool:
    """So that a process in this folder imports it. False if this is no clone that holds it."""
    for source, place in FOLDERS.items():
        command = ["git", "archive", f"{COMMITS[release]}:{source}"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            return False
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / place, filter="data")
    return True
