"""Keep the source that the manual shows equal to the source itself. To update the pages:

python tests/frame/shown_source.py
"""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
SHOWN = re.compile(r"^(<!-- source: (\S+) ([\w ]+?) -->\n```py\n).*?^```", re.S | re.M)


def functions(path, names):
    text = (ROOT / path).read_text()
    found = {getattr(node, "name", None): node for node in ast.parse(text).body}
    return "\n\n\n".join(ast.get_source_segment(text, found[name]) for name in names)


def refreshed(text):
    return SHOWN.sub(lambda m: f"{m[1]}{functions(m[2], m[3].split())}\n```", text)


if __name__ == "__main__":
    for page in (ROOT / "docs").rglob("*.md"):
        if (text := refreshed(page.read_text())) != page.read_text():
            page.write_text(text)
            print(page.relative_to(ROOT))
