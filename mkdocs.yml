# For Zensical. `make docs` first gathers the pages in `docs_dir`.
site_name: rcdh-keras
site_description: Multi-label image search by deep hashing, for Keras 3 and TensorFlow
docs_dir: build/manual
use_directory_urls: false

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^(get_config|from_config|get_build_config|compute_output_shape)$"]
            inherited_members: [compile]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: true

nav:
  - Start: index.md
  - Manual:
      - keras.md
      - data.md
      - training.md
      - gpu.md
      - tags.md
      - vectors.md
      - methods.md
      - own-method.md
      - text.md
      - library.md
      - page.md
      - search.md
      - cluster.md
      - serving.md
      - TF Serving's files: savedmodels/README.md
      - examples.md
  - Figures:
      - retrieval.md
      - benchmarks.md
      - reproducing.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/signatures.md
      - reference/data.md
      - reference/methods.md
      - reference/layers.md
      - reference/losses.md
      - reference/metrics.md
      - glossary.md
      - CHANGELOG.md
  - For contributors:
      - architecture.md
      - internals.md
      - formats.md
