site_name: tailbite
site_description: Exact maximum-likelihood decoding of tail-biting convolutional codes
site_dir: build/site
# So that the pages can be read from the disk, with no server.
use_directory_urls: false

theme:
  name: material
  font: false # no font is fetched from elsewhere
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Use:
      - codes.md
      - conventions.md
      - library.md
      - command.md
      - streams.md
      - http.md
      - simulation.md
      - gpu.md
      - deployment.md
  - Worked examples:
      - lte.md
      - crc-aided.md
      - iterative.md
  - Reference:
      - reference.md
      - performance.md
      - platforms.md
      - changelog.md
  - Inside:
      - algorithm.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/mkdocs_hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [kernels, client]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
