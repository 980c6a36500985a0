site_name: jaxcorr
theme: readthedocs
nav:
  - First steps: index.md
  - Real fields: fields.md
  - Counts and backgrounds: counts.md
  - Catalogues: catalogues.md
  - Survey sizes: surveys.md
  - Geostatistics: geostatistics.md
  - Choosing bins: bins.md
  - Stacks and cross-correlations: combining.md
  - Error bars: errors.md
  - Fitting a model: fitting.md
  - Optimal weights: weights.md
  - Simulations: simulations.md
  - JAX: jax.md
  - Files and the command: files.md
  - Coming from TreeCorr: treecorr.md
  - The method: method.md
  - Performance: performance.md
  - Limits: limits.md
  - API: api.md
  - Architecture: architecture.md
markdown_extensions: [tables, fenced_code, toc]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
