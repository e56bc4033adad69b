site_name: acq4_aec
site_description: Active Electrode Compensation and single-electrode dynamic clamp for ACQ4
use_directory_urls: false  # so that the built site also opens from a disk
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/generate.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [docs/docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - Get started:
      - when-aec-helps.md
      - setup.md
      - first-experiment.md
      - first-day.md
  - How to:
      - how-to/calibrate.md
      - how-to/record.md
      - how-to/dynamic-clamp.md
      - how-to/drift.md
      - how-to/files.md
      - how-to/analyse.md
      - how-to/scripts.md
      - how-to/troubleshooting.md
  - How it works, and how far to trust it:
      - Calibration: how-it-works/calibration.md
      - Dynamic clamp: how-it-works/dynamic-clamp.md
      - Safety: how-it-works/safety.md
      - Offline methods: how-it-works/offline.md
  - Reference:
      - reference/config.md
      - reference/commands.md
      - reference/mechanisms.md
      - reference/equations.md
      - reference/files-read.md
      - reference/files-written.md
      - api.md
      - reference/glossary.md
      - reference/references.md
  - For developers:
      - developers/contributing.md
      - developers/architecture.md
      - developers/benchmarks.md
