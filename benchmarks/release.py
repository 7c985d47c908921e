"""The first release, unpacked from git, as a peer."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "c8755df"
ROOT = Path(__file__).parents[1]


def unpack(folder):
    """Put its package in `folder`. Return False where there is no history, as in an sdist."""
    command = ["git", "archive", COMMIT, "psas_control"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        print(f"the release is left out: git has no commit {COMMIT} here")
        return False
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return True
