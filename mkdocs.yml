site_name: cupyrecon
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a disk
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
exclude_docs: site/
hooks: [docs/site/pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: null
            heading_level: 3
            members_order: source
            filters: ["!^_", "^__call__$"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Glossary: glossary.md
      - Installing: install.md
      - Warnings: warnings.md
      - How good is the image: quality.md
      - From BART and SigPy: habits.md
      - Upgrading: upgrading.md
  - Use:
      - Methods: methods.md
      - Reading a scan: reading.md
      - Preparation: preparation.md
      - Free-breathing DCE: breathing.md
      - Parameter maps: fitting.md
      - The viewer: viewer.md
      - Gating: gating.md
      - Subspaces: subspaces.md
      - EPI: epi.md
      - Off-resonance: off-resonance.md
      - Simultaneous slices: multiband.md
      - Files and conventions: formats.md
      - GPUs: gpu.md
      - Batches and clusters: batch.md
      - A server for the scanner: server.md
  - Python:
      - The interface: api.md
      - Building blocks: toolbox.md
      - Reference: reference.md
  - Behind it:
      - Benchmarks: benchmarks.md
      - The papers' experiments: papers.md
      - Architecture: architecture.md
