PYTHON ?= python3
DIST ?= dist
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/*/*.* kernels/*/*/*)
PYTEST := OMP_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test proofs peers lint docs wheel clean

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

docs: .venv-test/installed
	.venv-test/bin/mkdocs build

wheel:
	$(PYTHON) -m venv .venv-wheel
	.venv-wheel/bin/pip install --quiet --no-compile auditwheel build patchelf
	rm -rf .venv-wheel/raw
	.venv-wheel/bin/python -m build $(BUILD_FLAGS) --outdir .venv-wheel/raw
	PATH="$$PWD/.venv-wheel/bin:$$PATH" auditwheel repair --wheel-dir $(DIST) .venv-wheel/raw/*.whl

.venv-test/installed: EXTRAS = [dev,docs,proofs]
%/installed: $(SOURCES)
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable ".$(EXTRAS)"
	touch $@

# For the tests of gradients, and the examples. Where pip has PyTorch's CPU build, it takes that.
.venv-test/peers: .venv-test/installed
	.venv-test/bin/pip install --quiet --no-compile torch==2.13.0 sigpy
	touch $@

clean:
	rm -rf .venv .venv-test .venv-wheel build
