PYTHON ?= python3
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/*/*.* kernels/*/*/*)

.PHONY: demo test proofs lint clean

demo: .venv/installed
	.venv/bin/cupyrecon demo --overwrite

test: .venv-test/installed
	OMP_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not proof"

proofs: .venv-test/installed
	OMP_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal -m proof

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

.venv-test/installed: EXTRAS = [dev,proofs]
%/installed: $(SOURCES)
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable ".$(EXTRAS)"
	touch $@

clean:
	rm -rf .venv .venv-test build
