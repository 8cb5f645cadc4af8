"""`python -m benchmarks [NAME ...]` runs them, prints their tables, and puts those in the docs.

A page asks for a table with `<!-- begin module.function -->` and `<!-- end -->`. NAME is that, or a whole module.
"""

import importlib
import sys
import time

from benchmarks import report


def main() -> None:
    pages = report.pages()
    wanted = [name for name in pages if not sys.argv[1:] or {name, name.split(".")[0]} & set(sys.argv[1:])]
    if not wanted:
        sys.exit(f"no such benchmark; there are: {', '.join(pages)}")
    for name in wanted:
        (module, function), begun = name.split("."), time.perf_counter()
        text = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        print(f"{name}, in {time.perf_counter() - begun:.0f} s\n{text}", flush=True)
        before, _, rest = pages[name].read_text().partition(f"<!-- begin {name} -->")
        pages[name].write_text(f"{before}<!-- begin {name} -->\n{text}{rest[rest.index('<!-- end -->') :]}")


if __name__ == "__main__":
    main()
