site_name: lri-cuda
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - Using it: [concepts.md, install.md, layers.md, classifier.md, networks.md, nnunet.md, gpu-training.md, scans.md, cases.md, features.md, devices.md, pytorch.md]
  - Evidence: [invariance.md, benchmarks.md, gpu.md, segmentation.md, paper.md, nodules.md, data.md]
  - Reference: [api.md, commands.md, conventions.md, architecture.md, cuda.md]
