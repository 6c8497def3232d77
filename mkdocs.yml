site_name: xr_objmap
site_description: Objective mapping for xarray
theme:
  name: readthedocs
nav:
  - Tutorial: index.md
  - Gallery: gallery.md
  - Tasks:
      - Input: input.md
      - Covariances and means: covariances.md
      - Coasts and followed fields: coasts.md
      - Fitting: fitting.md
      - Checking errors: errors.md
      - Derivatives, averages and several variables: operators.md
      - Currents: currents.md
      - Profiles: profiles.md
      - Reconstruction: reconstruction.md
      - Evolving fields: assimilation.md
      - Recipes: recipes.md
      - Dask and clusters: dask.md
  - Background:
      - Coming from other tools: migrating.md
      - Mathematics: mathematics.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference: reference.md
validation:
  links:
    anchors: warn
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
