site_name: bayesinv
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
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
  - index.md
  - Models:
      - priors.md
      - noise.md
      - constraints.md
      - nonlinear.md
      - pymc.md
      - models.md
  - Solving:
      - engines.md
      - mcmc.md
      - large-problems.md
      - matrix-free.md
      - subspace.md
      - baselines.md
      - mathematics.md
  - Trust:
      - checking.md
      - calibration.md
      - performance.md
      - limits.md
  - Files:
      - command-line.md
      - files.md
      - pictures.md
  - Moving over:
      - from-cuqipy.md
      - from-regtools.md
  - Reference:
      - api.md
      - architecture.md
