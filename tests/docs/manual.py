"""The commands that the manual's pages show."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell_commands(page):
    """The words after `sejax` in each line of the page's shell blocks."""
    script = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    script = script.replace("python -m sejax.main", "sejax train")
    lines = re.findall(r"(?:^|&& |^srun )sejax (.*)", script.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(re.sub(r'\s+# .*|"$', "", line)) for line in lines]


def inline_commands(page):
    """Those within sentences and tables, which may leave out arguments."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    spans = re.findall(r"`([^`]+)`", prose)
    return [shlex.split(span)[1:] for span in spans if span.startswith("sejax ")]
