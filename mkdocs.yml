site_name: jaxccsi
site_description: Microwave imaging in JAX
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
watch: [jaxccsi]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette: {primary: indigo}
extra_css: [style.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - guides/own-data.md
      - guides/tank.md
      - guides/faults.md
      - guides/regions.md
      - guides/change.md
      - guides/boreholes.md
      - guides/gprmax.md
      - guides/3d.md
      - guides/python.md
      - guides/gradients.md
      - guides/terms.md
      - guides/loop.md
      - guides/extending.md
      - guides/cluster.md
  - Recipes:
      - recipes/training-set.md
      - recipes/learned-regularizer.md
      - recipes/graded.md
      - recipes/denoiser.md
      - recipes/learned-prox.md
      - recipes/convergence.md
      - recipes/phaseless.md
      - recipes/ultrasound.md
      - recipes/layers.md
      - recipes/array-design.md
  - Primer:
      - primer/physics.md
      - primer/methods.md
      - primer/algorithm.md
      - primer/auto.md
      - primer/trust.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/formats.md
      - reference/numerics.md
      - reference/accuracy.md
      - reference/performance.md
      - reference/reproduction.md
      - reference/architecture.md
