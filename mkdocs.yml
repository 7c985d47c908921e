site_name: psas_control
site_description: Switching state feedback that gives a python-control plant a proved limit cycle
theme:
  name: readthedocs
  navigation_depth: 2
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - getting-started.md
  - Guides:
      - synthesis.md
      - regulation.md
      - shapes.md
      - planar-design.md
      - robustness.md
      - digital.md
      - simulation.md
      - hybrid.md
      - cycles.md
      - many-runs.md
      - identification.md
      - phase-response.md
      - networks.md
  - Explanation:
      - how-it-works.md
      - choosing.md
      - guarantees.md
      - theory.md
      - glossary.md
  - Reference:
      - api.md
      - plots.md
      - files.md
      - command-line.md
      - performance.md
      - contributing.md
