site_name: pdd
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
exclude_docs: tools/
hooks: [docs/tools/root_pages.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [tutorial.md, gallery.md, choosing.md, glossary.md]
  - Use: [case-files.md, python.md, solids.md, points.md, uncertainty.md, forecasts.md, clusters.md, results.md, reference.md]
  - Understand: [methods.md, papers.md, benchmarks.md, scaling.md]
  - Develop: [architecture.md, CONTRIBUTING.md, CHANGELOG.md]
