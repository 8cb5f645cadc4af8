"""A hook for MkDocs, which adds the files at the top of the repository to the site. The README is its first page."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[2]
_NAMES = {"README.md": "index.md"} | {
    each: each for each in ("CONTRIBUTING.md", "CHANGELOG.md", "LICENSE", "CITATION.cff")
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, place in _NAMES.items():
        files.append(File.generated(config, place, content=(_ROOT / name).read_text().replace("](docs/", "](")))
    return files
