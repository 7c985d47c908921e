"""Fills in the two pages that would otherwise repeat the README and the list of public names."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
TOPICS = {
    "Synthesis": "synthesis evaluation",
    "Model": "model controllers loops",
    "Simulation": "simulation",
    "Analysis": "cycles proof phase",
    "Identification": "identification",
    "Networks": "networks",
    "Files": "files",
    "Plotting": "plotting",
    "Errors": "base",
}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "index.md":
        readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
        return re.sub(r"\[([^]]+)\]\((?:examples|LICENSE)[^)]*\)", r"\1", readme)
    if page.file.src_uri == "api.md":
        return markdown + "\n\n" + "\n\n".join(_reference())
    return markdown


def _reference():
    stub = (ROOT / "psas_control" / "__init__.pyi").read_text(encoding="utf-8")
    names = re.findall(r"^from \.(\w+)\.([\w.]+) import (\w+)", stub, re.MULTILINE)
    names.sort(key=lambda name: (name[2][0].isupper(), name[2]))
    for topic, folders in TOPICS.items():
        yield f"## {topic}"
        group = (name for name in names if name[0] in folders.split())
        yield from (f"::: psas_control.{'.'.join(name)}" for name in group)
