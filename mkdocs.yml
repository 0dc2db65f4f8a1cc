site_name: jaxpck
site_dir: site
strict: true
use_directory_urls: false
theme: readthedocs
extra_css: [style.css]
hooks: [docs/_site.py]
exclude_docs: _*
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            # Docstrings give one line to several arguments, and no types to attributes.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
nav:
  - Home: index.md
  - Start here:
      - start/tutorial.md
      - start/choosing.md
      - start/from-r.md
  - How to:
      - how-to/relative-risks.md
      - how-to/strata.md
      - how-to/prevalence.md
      - how-to/suppressed.md
      - how-to/case-lists.md
      - how-to/areas.md
      - how-to/forecast.md
      - how-to/many-variables.md
      - how-to/survey-index.md
      - how-to/totals.md
      - how-to/bayes.md
      - how-to/checking.md
      - how-to/figures.md
      - how-to/large-data.md
      - how-to/gpu.md
      - how-to/differentiable.md
      - how-to/survey-design.md
      - how-to/simulation.md
  - Methods:
      - methods/lognormal.md
      - methods/linear.md
      - methods/fitting.md
      - methods/covariates.md
      - methods/space-time.md
      - methods/factors.md
      - methods/areal.md
      - methods/totals.md
      - methods/large-data.md
      - methods/validation.md
      - methods/simulation.md
      - methods/kernel.md
      - methods/bayes.md
  - Reference:
      - reference/api.md
      - docstrings.md
      - reference/library.md
      - reference/command-line.md
      - reference/formats.md
      - reference/covariates.md
      - reference/times.md
      - reference/geography.md
      - reference/limits.md
      - reference/architecture.md
      - CHANGELOG.md
      - Measurements:
          - measurements/speed.md
          - measurements/accuracy.md
          - measurements/published.md
          - measurements/papers.md
          - measurements/gpu.md
