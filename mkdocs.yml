site_name: mesoline
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the network
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            preload_modules: [rtcore]
            show_root_heading: true
            show_source: false
            separate_signature: true
            members_order: alphabetical
            filters:
              - "!^_"
              # These serve our own code, and are not part of the public interface.
              - "!^(pipeline|is_built_in|reports_its_state|without_prior|reported_slope|term_covariances|error_patterns|square_root|penalty_rows|is_undetermined|sigma_factors|output_.*|fittable_factors|with_length_factor|.*_views|learn|add)$"
nav:
  - index.md
  - Using it:
      - tutorial.md
      - first-profile.md
      - instruments.md
      - setup.md
      - files.md
      - Diagnosis: diagnosis.md
      - Several instruments: joint.md
      - station.md
      - Trends: trends.md
      - figures.md
      - water.md
      - wind.md
      - zeeman.md
      - Odin: odin.md
      - records.md
      - exports.md
      - priors.md
      - workbench.md
      - design.md
      - gradients.md
      - own-physics.md
      - batches.md
      - python.md
      - solver.md
      - solver-testing.md
      - terms.md
      - changelog.md
  - Background:
      - physics.md
      - validation.md
      - performance.md
      - architecture.md
  - Reference:
      - mesoline: reference/mesoline.md
      - mesoline.calibration: reference/calibration.md
      - mesoline.rtcore: reference/rtcore.md
      - mesoline.oem: reference/oem.md
