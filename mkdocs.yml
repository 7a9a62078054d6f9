# The manual as a static site: `make docs` builds it into site/.
site_name: gwpdet
site_description: How likely LIGO and Virgo were to detect a compact binary merger, or a population of them
use_directory_urls: false # so that the pages open from a folder too; only the search needs a server

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Binaries and simulations:
          - Describe a binary: binaries.md
          - Read another code's files: tables.md
          - Weight a simulated catalogue: catalogues.md
          - Weight a list of mergers: merger-lists.md
      - Populations:
          - Find ξ and VT: populations.md
          - Write your own model: densities.md
          - Split VT into cells: cells.md
          - Get gradients: gradients.md
          - Estimate a rate: rates.md
          - Make a mock catalogue: mocks.md
          - Forecast for future detectors: forecasts.md
      - Fits:
          - Fit a population: inference.md
          - Use your own sampler: likelihood.md
          - Export injections: injections.md
      - Models and the service:
          - Check against real injections: real-injections.md
          - Train a model: training.md
          - Explore in a browser: explorer.md
          - Deploy the service: deployment.md
  - Reference:
      - Observing runs and thresholds: runs.md
      - Population models: population-models.md
      - Routes, notes and errors: api.md
      - Python:
          - Emulator and Client: reference/emulator.md
          - Density and check: reference/density-and-check.md
          - Results: reference/results.md
          - Errors: reference/errors.md
          - Fits: reference/inference.md
          - JAX: reference/jax.md
          - gwpopulation: reference/gwpopulation.md
      - Architecture: architecture.md
      - Changelog: changelog.md
  - Evidence:
      - Accuracy: accuracy.md
      - Performance: performance.md

theme:
  name: material
  font: false # the theme would fetch its fonts from another host
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css:
  - site.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # A heading gets the same anchor as on a repository's web page.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - scripts/site/equations.py
  - scripts/site/repository_files.py

plugins:
  - search:
      separator: '[\s\-,:=()\[\]{}"/]+|\.(?!\d)' # so that a name is found inside a line of code
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - scripts/site/docstrings.py
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
