site_name: ppnlme
site_description: Non-linear mixed-effects models as NumPyro programs, and how sure their estimates are
use_directory_urls: false # so that the pages also open from a folder
hooks: [docs/site/hooks.py]
exclude_docs: "/site/*.py\n__pycache__/"
not_in_nav: "/ppnlme/\n/studies/results/"
watch: [README.md, notebooks, models, ppnlme]

theme:
  name: material
  font: false # the theme would fetch its fonts
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.integrate]
extra: { generator: false }
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            extensions: [docs/site/defaults.py]
            heading_level: 2
            inherited_members: true
            line_length: 100
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            # The rest of these are how the library's parts work with a result.
            filters:
              - "!^_"
              - "!^(advice|aliases|basis|heading|kind|notes|of|printed|rebuild_checkpoint|restore|run|scalar_draws|stored_part)$"

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - limits.md
  - How to:
      - how-to/recipes.md
      - how-to/data.md
      - how-to/models.md
      - how-to/dosing.md
      - how-to/diagnostics.md
      - how-to/results.md
      - Sample the posterior: bayes.md
      - how-to/forecasts.md
      - how-to/coverage.md
      - how-to/command-line.md
      - how-to/long-runs.md
      - how-to/population.md
      - how-to/formulas.md
      - how-to/migrating.md
  - Explanations:
      - choosing.md
      - How confint works: confint.md
      - coverage-results.md
      - methods.md
      - performance.md
  - Notebooks:
      - notebooks.md
      - notebooks/1-first-analysis.md
      - notebooks/2-results-with-xarray.md
      - notebooks/3-bayes-and-the-bootstraps.md
      - notebooks/4-from-a-nonmem-file-to-a-report.md
      - notebooks/5-the-coverage-study.md
      - notebooks/6-a-program-written-for-mcmc.md
      - notebooks/7-from-a-fit-to-a-dose.md
  - Reference:
      - reference/fit.md
      - reference/intervals.md
      - reference/checks.md
      - reference/forecasts.md
      - reference/results.md
      - reference/studies.md
      - reference/plots.md
      - reference/diagnostics.md
      - reference/data.md
      - reference/pk.md
      - reference/catalogue.md
      - reference/command-line.md
      - reference/programs.md
      - reference/data-items.md
      - reference/file-format.md
  - Project:
      - CONTRIBUTING.md
      - architecture.md
      - studies/README.md
      - CHANGELOG.md
