site_name: bvarjax
use_directory_urls: false
theme:
  name: readthedocs
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Home: index.md
  - Tasks: [tasks.md, analysis.md, forecast-round.md, nowcasting.md, identification.md, evidence.md, backtests.md]
  - Models:
      [models.md, closed-form.md, gibbs-var.md, volatility.md, tvp-var.md, drift.md, kernel-var.md, factor-models.md,
       trends.md, floor.md, panels.md, cointegration.md, regimes.md]
  - Running: [fitting.md, data.md, batches.md, gpu.md, command-line.md, saved-format.md, upgrading.md]
  - Methods:
      [methods/README.md, methods/constant-vars.md, methods/trends.md, methods/tvp-var.md, methods/kernels-and-factors.md,
       methods/identification.md, methods/forecasts.md, methods/evidence.md, methods/gpu.md]
  - Reference: [reference.md, pure.md, own-parts.md, statespace.md, from-r.md, replications/README.md, benchmarks.md, architecture.md]
not_in_nav: replications/*
hooks: [docs/site.py]
validation:
  links: {not_found: warn, anchors: warn, unrecognized_links: warn}
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            docstring_style: google
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
