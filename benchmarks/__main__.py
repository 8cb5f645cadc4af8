"""`python -m benchmarks [NAME ...]` runs them, prints their tables, and puts those in docs/benchmarks.md."""

import importlib
import re
import sys

from benchmarks.report import DOCS

PAGE = DOCS / "benchmarks.md"


def main() -> None:
    known = re.findall(r"<!-- begin (\S+) -->", PAGE.read_text())
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"no benchmark named {name}; there are: {', '.join(known)}")
        module, function = name.split(".")
        text = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        print(f"{name}\n{text}", flush=True)
        before, _, rest = PAGE.read_text().partition(f"<!-- begin {name} -->")
        PAGE.write_text(f"{before}<!-- begin {name} -->\n{text}{rest[rest.index('<!-- end -->') :]}")


if __name__ == "__main__":
    main()
