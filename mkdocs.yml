# The manual's site, which Zensical builds: see scripts/docs.
site_name: risk-agents
site_description: Plan and learn policies that minimise long-run average risk.

theme:
  font: false  # the site fetches nothing from other hosts
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]

extra_css: [assets/manual.css]
watch: [risk_agents, envs]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              ignore_init_summary: true
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Risk measures: guides/risk-measures.md
      - The risk of a total: guides/totals.md
      - Agents: guides/agents.md
      - Episodes: guides/episodes.md
      - Gymnasium and Stable-Baselines3: guides/pipelines.md
      - Neural agents: guides/neural.md
      - Comparing policies: guides/comparing.md
      - Offline RL from a log: guides/logs.md
      - Models and simulators: guides/models.md
      - Systems: guides/systems.md
      - Histories: guides/histories.md
      - Choosing how cautious to be: guides/choosing.md
      - Inventory: guides/inventory.md
      - Maintenance: guides/maintenance.md
      - Table files: guides/tables.md
  - Algorithms:
      - Relative value iteration: algorithms/rvi.md
      - MLMC Q-learning: algorithms/mlmc.md
      - UBSR Q-learning: algorithms/ubsr.md
      - OCE Q-learning: algorithms/oce.md
      - Model-based RL: algorithms/model-based.md
      - DQN, PPO and SAC: algorithms/neural.md
      - The risk of a total: algorithms/totals.md
      - Off-policy evaluation: algorithms/off-policy-evaluation.md
      - Model selection: algorithms/model-selection.md
      - Inventory planning: algorithms/inventory.md
      - Replacement planning: algorithms/maintenance.md
  - Reference:
      - Overview: reference/index.md
      - Risk measures: reference/measures.md
      - Agents: reference/agents.md
      - Neural agents: reference/neural.md
      - Models and planning: reference/planning.md
      - The risk of a total: reference/totals.md
      - Experience: reference/experience.md
      - Analysis: reference/analysis.md
      - Applications: reference/applications.md
      - Environments: reference/environments.md
      - The command: reference/command.md
      - File formats: reference/file-formats.md
  - Results:
      - The paper, reproduced: results/paper.md
      - Tabular agents: results/tabular.md
      - Offline RL: results/offline.md
      - Neural agents: results/neural.md
      - The risk of a total: results/totals.md
      - Comparing policies: results/comparing.md
      - Applications: results/applications.md
      - Maintenance: results/maintenance.md
      - Performance: results/performance.md
  - Project:
      - Upgrading: upgrading.md
      - Architecture: architecture.md
