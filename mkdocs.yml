site_name: enkfml
strict: true
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            show_source: false
            show_root_heading: true
            separate_signature: true
            show_bases: false
            filters:  # These are for the package itself.
              - "!^_(?!_call__|_init__)"
              - "!^(rebuilt|clock_for|statement|layered|locate|variables_at|from_plain|to_plain)$"
              - "!^(pieces|joined|since|spliced)$"
            merge_init_into_class: true
            extensions: [.ci/shared_entries.py]
            # Docstrings describe related arguments together, and `Filter` the shared keywords.
            docstring_options: {warnings: false}
nav:
  - index.md
  - Tutorials: [tutorial-lorenz.md, tutorial-ocean.md, first-steps.md]
  - Filters: [filters.md, models.md, observations.md, experiments.md, external.md, embedding.md]
  - Records: [fitting.md, equations.md, fields.md]
  - Reference: [commands.md, files.md, api.md, methods.md]
  - Figures: [validation.md, fits-measured.md, performance.md]
  - architecture.md
