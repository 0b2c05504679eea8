site_name: bayesinv
use_directory_urls: false # so that the site can be read from the disk
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [code.css, site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_style: null
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            members_order: source
            heading_level: 2
            filters: ["!^_"]
nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - priors.md
      - problems.md
      - models.md
      - glossary.md
  - How to:
      - adaptive.md
      - shapes.md
      - images.md
      - maps.md
      - nonlinear.md
      - simulators.md
      - kernels.md
      - noise.md
      - correlated-noise.md
      - labels-and-units.md
      - checking.md
      - baselines.md
      - large-problems.md
      - mcmc.md
      - subspace.md
      - pymc.md
      - extending.md
  - Notebooks: [] # docs/hooks.py fills this in
  - Background:
      - mathematics.md
      - limits.md
      - performance.md
  - Reference:
      - api.md
      - engines.md
      - classical.md
      - findings.md
      - pictures.md
      - command-line.md
      - files.md
      - subspace-options.md
      - from-cuqipy.md
      - from-regtools.md
      - architecture.md
