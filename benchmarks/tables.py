"""Markdown tables, printed or put into the docs."""

import re
import sys

from reference import HERE

DOCS = HERE.parent / "docs"


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def publish(page, name, text):
    """Print a block. With --write, also put it between its markers in a page of the docs."""
    print(f"{text}\n", flush=True)
    if "--write" in sys.argv:
        path = DOCS / page
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        changed, count = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
        if count != 1:
            raise SystemExit(f"{path} has no block <!-- {name} -->")
        path.write_text(changed, encoding="utf-8")
