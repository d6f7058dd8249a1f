PYTHON ?= python3
DIST ?= dist
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/*/*.* kernels/*/*/*)
PYTEST := OMP_NUM_THREADS=1 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal
# Between them, these read and write every format, and run a batch.
FILE_TO_FILE := tests/cli/test_every_flag.py tests/io/test_mrd.py tests/io/test_outputs.py \
	tests/io/test_pulseq.py tests/io/test_full_disk.py tests/io/test_others_files.py \
	tests/released/test_0_2_0.py

.PHONY: demo test proofs peers scripts oldest lint docs wheel clean

demo: .venv/installed
	.venv/bin/cupyrecon demo --overwrite

test: .venv-test/installed
	$(PYTEST) -m "not proof and not peers and not script"

proofs: .venv-test/installed
	$(PYTEST) -m "proof and not peers"

peers: .venv-test/peers
	$(PYTEST) -m peers

scripts: .venv-test/peers
	$(PYTEST) -m script

oldest: .venv-oldest/installed
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -q -W ignore $(FILE_TO_FILE)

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

# For the tests of gradients, the examples and the benchmarks' peers. Where pip has PyTorch's CPU
# build, it takes that.
.venv-test/peers: .venv-test/installed
	.venv-test/bin/pip install --quiet --no-compile torch==2.13.0 sigpy itk-elastix
	touch $@

# The lowest version of every dependency. The builds for AVX are left out, to save time.
.venv-oldest/installed: $(SOURCES)
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest.py >.venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --no-compile --constraint .venv-oldest/pins.txt hypothesis pytest \
		--editable . -Cbuild-dir=build/oldest -Ccmake.define.WIDE_SIMD=OFF
	touch $@

clean:
	rm -rf .venv .venv-oldest .venv-test .venv-wheel build
