VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# A stack that is asked for by name is set up, unless it is the one that is there.
ASKED := $(strip $(or $(PDELAND_STACK),$(if $(PDELAND_CONDA_SPECS),conda)) $(PDELAND_CONDA_SPECS))
PRESENT := $(strip $(shell cat $(VENV)/.stack 2>/dev/null))
ifneq ($(or $(ASKED),$(PRESENT)),$(PRESENT))
.PHONY: $(READY)
endif
QUICK := architecture checkpoint checks error_bars expressions invert mesh_formats methods \
	operators penalties problem_errors reading_roles readings solvers survey_files verdicts

.PHONY: demo test quick compat lint docs bench setup clean

demo: $(READY)  ## Solve the example in examples/demo
	$(BIN)/pdeland solve examples/demo/problem.toml --out results/demo --overwrite

test: $(READY)  ## Run the tests
	$(BIN)/pytest -n 2 --dist worksteal

quick: $(READY)  ## Run the part of them that takes about a minute
	$(BIN)/pytest -n 2 --dist worksteal -k "not ranks" \
		$(wildcard $(QUICK:%=tests/test_%.py) $(QUICK:%=tests/*/test_%.py))

compat:  ## Run the tests on the other stacks, and across two hosts. STACKS chooses some
	sh scripts/compat.sh $(STACKS)

docs: $(VENV)/.docs  ## Build the manual into build/site, and fail on a broken link
	$(BIN)/python scripts/build_site.py
	@echo "The site is build/site/index.html"

lint: $(READY)  ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)  ## Measure speed and memory beside the alternatives
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(VENV)/alternatives \
		-r benchmarks/requirements.txt
	PYTHONPATH=$(VENV)/alternatives $(BIN)/python benchmarks/speed.py $(ARGS)

setup: $(READY)  ## Make .venv, with the active DOLFINx, or else conda-forge's, or else the wheel

$(READY): pyproject.toml scripts/setup.sh
	sh scripts/setup.sh $(VENV)
	touch $@

$(VENV)/.docs: $(READY)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@

clean:
	rm -rf $(VENV) $(VENV).old build dist *.egg-info
