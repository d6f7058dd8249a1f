PYTHON ?= python3
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/*/*.* kernels/*/*/*)
PYTEST := OMP_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test proofs peers lint clean

demo: .venv/installed
	.venv/bin/cupyrecon demo --overwrite

test: .venv-test/installed
	$(PYTEST) -m "not proof and not peers"

proofs: .venv-test/installed
	$(PYTEST) -m "proof and not peers"

peers: .venv-test/peers
	$(PYTEST) -m peers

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

# For the tests of gradients, and the examples. Where pip has PyTorch's CPU build, it takes that.
.venv-test/peers: .venv-test/installed
	.venv-test/bin/pip install --quiet --no-compile torch==2.13.0 sigpy
	touch $@

clean:
	rm -rf .venv .venv-test build
