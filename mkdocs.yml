site_name: jaxcorr
theme: readthedocs
nav:
  - First steps: index.md
  - The method: method.md
  - Choosing bins: bins.md
  - Counts and backgrounds: counts.md
  - Stacks and cross-correlations: combining.md
  - Errors, weights and fits: errors.md
  - Simulations: simulations.md
  - JAX: jax.md
  - Files and the command: files.md
  - Coming from TreeCorr: treecorr.md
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
