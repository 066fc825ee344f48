site_name: jaxkf
site_description: Kalman filtering and Bayesian regression in JAX, differentiable end to end
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference/examples.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warnings: false # One entry may describe several arguments.

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/many-series.md
      - tutorials/tracker.md
      - tutorials/network.md
      - tutorials/bayes.md
      - gallery.md
  - Models:
      - state-space.md
      - nonlinear.md
      - components.md
      - models.md
      - families.md
      - multivariate.md
      - regression.md
  - Learning:
      - learning.md
      - systems.md
      - embedding.md
  - Forecasts and tables:
      - forecasting.md
      - tables.md
      - reading-tables.md
  - Running:
      - batches.md
      - gpu.md
      - compilation.md
      - precision.md
  - Reference:
      - reference/filters.md
      - reference/fitting.md
      - reference/regression.md
      - reference/forecasts.md
      - reference/plots.md
  - About:
      - names.md
      - benchmarks.md
      - architecture.md
