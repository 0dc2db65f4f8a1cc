site_name: jaxpck
site_dir: site
strict: true
use_directory_urls: false
theme: readthedocs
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
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Start: [tutorial.md, examples.md, choosing.md, from-r.md, command-line.md]
  - Methods:
      [method.md, lognormal.md, suppressed.md, many-variables.md, calibration.md, covariates.md,
       time.md, areal.md, kernel.md, bayes.md]
  - Use:
      [library.md, checking.md, figures.md, differentiable.md, formats.md,
       geography.md, large-data.md, gpu.md, simulation.md]
  - Evidence: [performance.md, published.md, studies.md, limits.md]
  - Reference: [api.md, docstrings.md, CHANGELOG.md, architecture.md]
