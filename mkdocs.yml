site_name: jaxadapt
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn

nav:
  - index.md
  - adapting.md
  - aligning.md
  - training.md
  - data.md
  - models.md
  - tutorial.md
  - library.md
  - e-step.md
  - methods.md
  - scale.md
  - results.md
  - papers.md
  - speed.md
  - corpora.md
  - reference.md
  - architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
