site_name: torchpeps
docs_dir: docs
use_directory_urls: false  # so that the pages open from the disk
hooks: [docs/site/pages.py]
exclude_docs: site/*.py
theme:
  name: material
  font: false  # the site needs no network
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            separate_signature: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - For users of SpinW and Sunny: spin-waves.md
      - For users of tensor networks: tensor-networks.md
      - glossary.md
  - Tutorials:
      - notebooks/1_heisenberg.md
      - notebooks/2_crystal_to_neutrons.md
      - notebooks/3_frustration.md
      - notebooks/4_fit.md
      - notebooks/5_plateau.md
      - examples.md
  - Guides:
      - lattices.md
      - order.md
      - data.md
      - fits.md
      - sweeps.md
      - zone.md
      - accuracy.md
      - symmetries.md
      - command-line.md
  - Reference:
      - api.md
      - conventions.md
      - files.md
      - method.md
      - validation.md
      - performance.md
  - Development:
      - architecture.md
      - contributing.md
