site_name: torchedu
site_description: Learn and plan school budgets when families move and house prices respond
site_dir: build/site
strict: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: |
  /examples/
  /torchedu/

theme:
  name: material
  font: false  # the site makes no request of its own
  features: [navigation.sections, content.code.copy]

extra:
  polyfills: [assets/iframe-worker.js]

hooks: [scripts/site_pages.py]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - offline  # so that the site and its search also work from a folder
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            line_length: 90

nav:
  - Start: index.md
  - Terms and notation: terms.md
  - For RL researchers:
      - The RL tasks: tasks.md
      - Envs and policies: api.md
      - PPO and the planners: learning.md
  - For gradients and your own economics:
      - The model: model.md
      - Your own economics: economics.md
      - Instruments beyond money: instruments.md
      - School choice: choice.md
      - Gradients: gradients.md
      - Reproducing the paper: reproduction.md
  - For analysts:
      - Tutorial: tutorial.md
      - Your own tables: tables.md
      - Funding formulas: formulas.md
      - Real regions: anchoring.md
      - State aid: aid.md
      - The report: report.md
  - Reference:
      - Command line: cli.md
      - Scenario keys: scenario.md
      - "Python: envs and tasks": reference/envs.md
      - "Python: learning": reference/learning.md
      - "Python: the model": reference/model.md
      - "Python: regions and reports": reference/regions.md
      - "Python: errors and scripts": reference/errors.md
  - The project:
      - Performance: performance.md
      - Upgrading: upgrading.md
      - Development: development.md
