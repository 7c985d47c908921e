"""Seeds for the tests that hunt for wrong answers. PSAS_HUNT=100 runs a hundred times as many."""

import os


def seeds(count):
    return range(count * int(os.environ.get("PSAS_HUNT", 1)))
