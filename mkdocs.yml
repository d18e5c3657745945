site_name: ubf-gym
site_description: Train any reinforcement-learning agent without breaking a safety constraint.
site_dir: build/site
use_directory_urls: false  # so that the site also opens from disk

theme:
  name: material
  font: false
  palette: {primary: teal, accent: teal}
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [tables.css]

nav:
  - Start: index.md
  - tutorial.md
  - concepts.md
  - How to: [equations.md, shield.md, plant.md, learned.md, training.md, export.md, warnings.md]
  - Background: [method.md, results.md, architecture.md]
  - Reference:
      - reference/shield.md
      - reference/backups.md
      - reference/models.md
      - reference/wrappers.md
      - reference/tasks.md
      - reference/training.md
      - reference/benchmarks.md
      - reference/internals.md

validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/typed]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
