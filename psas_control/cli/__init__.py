"""The ``psas`` command: parse, call, print."""
