site_name: scorestab
site_description: Learned corrections for cheap PDE time steppers
use_directory_urls: false  # so that the pages also open as files
exclude_docs: /tools/
hooks: [docs/tools/repository_links.py, docs/tools/reference.py]

# `make docs` builds strictly, which makes each of these an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # or else the pages would fetch fonts from Google
  icon: {logo: material/sine-wave}
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            group_by_category: false
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_toc_entry: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Get started:
      - index.md  # the README
      - install.md
      - tutorial.md
      - how-it-works.md
      - glossary.md
  - Guides:
      - guides/index.md
      - Training:
          - guides/own-step.md
          - guides/costly-solver.md
          - guides/own-environment.md
          - guides/rivals.md
          - guides/data.md
          - guides/configs.md
          - guides/report.md
          - guides/improve.md
      - Harder problems:
          - guides/meshes.md
          - guides/boundaries.md
          - guides/fronts.md
          - guides/shocks.md
          - guides/large-grids.md
          - guides/ranges.md
          - guides/obstacles.md
      - Using a corrector:
          - guides/own-loop.md
          - guides/export.md
          - guides/simulate.md
          - guides/checks.md
      - Long training runs:
          - guides/trainer.md
          - guides/gpu.md
          - guides/cluster.md
          - guides/logging.md
      - Write a plugin: plugins.md
  - Reference:
      - reference/index.md
      - Python API:
          - scorestab: reference/api/scorestab.md
          - Equations: reference/api/equations.md
          - Initial conditions: reference/api/initial.md
          - Integrators: reference/api/integrators.md
          - Stabilizers: reference/api/stabilizers.md
          - Networks: reference/api/networks.md
          - Metrics: reference/api/metrics.md
          - Lightning: reference/api/lightning.md
          - Testing: reference/api/testing.md
      - reference/config.md
      - reference/commands.md
      - reference/data-files.md
      - reference/formats.md
      - reference/correctors.md
  - Results:
      - results.md
      - speed.md
      - paper.md
  - Development:
      - contributing.md
      - codegen.md
