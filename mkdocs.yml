site_name: jaxcorr
theme: readthedocs
nav:
  - First steps: index.md
  - An image: images.md
  - A catalogue: catalogues.md
  - Mocks and gradients: mocks.md
  - Chips, lines and shells: groups.md
  - Several maps at once: several.md
  - A sky map: sky.md
  - A table or a raster: tables.md
  - Errors, fits and stacks: statistics.md
  - Coming from other tools: peers.md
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
