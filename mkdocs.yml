site_name: jaxbound
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.sections]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Solving:
      - minimize.md
      - modules.md
      - constraints.md
      - sparsity.md
      - warm-starts.md
      - choosing.md
      - gradients.md
      - statuses.md
      - verification.md
      - derivatives.md
      - black-boxes.md
      - multistart.md
      - optax.md
      - plots.md
  - Fitting:
      - fitting.md
      - images.md
      - global-fits.md
      - models.md
      - odes.md
      - noise.md
      - uncertainty.md
      - reports.md
      - data.md
  - Scale:
      - batches.md
      - engines.md
      - gpus.md
      - large-problems.md
      - scale.md
      - sharding.md
      - benchmarks.md
  - Moving in:
      - migration/index.md
      - migration/scipy.md
      - migration/lmfit.md
      - migration/imsl.md
      - migration/nag.md
  - Methods:
      - methods/lm.md
      - methods/bfgs.md
      - methods/gill-murray.md
      - methods/l-bfgs-b.md
      - methods/cg.md
      - methods/tolmin.md
      - methods/sqp.md
      - methods/bobyqa.md
  - architecture.md
  - kernels.md
  - reference.md
