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
  - Start:
      - index.md
      - statuses.md
  - Fit:
      - fitting.md
      - images.md
      - models.md
      - noise.md
      - uncertainty.md
      - reports.md
      - plots.md
      - global-fits.md
      - odes.md
      - data.md
  - Minimise:
      - minimize.md
      - constraints.md
      - sparsity.md
      - black-boxes.md
      - multistart.md
      - warm-starts.md
      - choosing.md
  - Differentiate:
      - derivatives.md
      - gradients.md
      - modules.md
      - optax.md
  - Scale:
      - batches.md
      - engines.md
      - scale.md
      - sharding.md
      - gpus.md
      - large-problems.md
      - benchmarks.md
  - Move in:
      - migration/index.md
      - migration/scipy.md
      - migration/lmfit.md
      - migration/imsl.md
      - migration/nag.md
  - How it works:
      - architecture.md
      - kernels.md
      - verification.md
      - methods/lm.md
      - methods/bfgs.md
      - methods/gill-murray.md
      - methods/l-bfgs-b.md
      - methods/cg.md
      - methods/tolmin.md
      - methods/sqp.md
      - methods/bobyqa.md
  - reference.md
