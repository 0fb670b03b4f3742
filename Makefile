# Each target first brings .venv up to date. For a new one, DOLFINX_FROM (own, conda or wheel) picks
# the source of DOLFINx, and PYTHON the interpreter. ARGS goes to the target's command.

SETUP := bash scripts/setup.sh
PY := PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python

.PHONY: help setup demo test lint docs check-package lab paper effectivity constants benchmark benchmark-operators
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-20s %s\n", $$1, $$2}' Makefile

setup: ## Install the package into .venv
	@$(SETUP)

demo: setup ## Solve on the L-shape, and write the solution and a picture into output/
	$(PY) -m dolfinx_multimesh solve lshape --s 0.5 --degree auto --rtol 1e-5 --output output --overwrite $(ARGS)

test: ## Run the tests
	@$(SETUP) test
	$(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: ## Check style, types, layers, shell scripts and the Dockerfile
	@$(SETUP) test lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo
	.venv/bin/shellcheck .ci/run scripts/*.sh docker/*.sh
	.venv/bin/hadolint Dockerfile

docs: ## Build the manual in build/docs/html. ARGS=--no-demos leaves out the demos' output
	@$(SETUP) docs
	$(PY) -m scripts.manual $(ARGS)

check-package: ## Install the last commit outside the checkout, and solve with it
	bash scripts/check_package.sh

lab: ## Open the demos as notebooks in JupyterLab
	@$(SETUP) demos
	$(PY) -m ipykernel install --sys-prefix
	$(PY) scripts/notebooks.py demos
	$(PY) -m jupyterlab demos $(ARGS)

paper: setup ## Rerun the paper's test cases
	$(PY) -m benchmarks.paper $(ARGS)

effectivity: setup ## Compare the error estimate with the true error
	$(PY) -m benchmarks.effectivity $(ARGS)

constants: setup ## Take each part out of the error estimate in turn
	$(PY) -m benchmarks.constants

benchmark: ## Measure the time to a given error, beside other solvers
	@$(SETUP) benchmark
	$(PY) -m benchmarks.speed $(ARGS)

benchmark-operators: ## Measure SpectralOperator and MaternField
	@$(SETUP) benchmark
	$(PY) -m benchmarks.operators $(ARGS)
