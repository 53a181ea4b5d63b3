# The hooks use the tools of the `dev` extra, so that their versions are those that CI installs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: pyright
        name: pyright
        entry: .venv/bin/pyright --pythonpath .venv/bin/python
        language: system
        types: [python]
        pass_filenames: false
