"""cupyrecon denoise"""

import argparse
from pathlib import Path

import numpy as np

from cupyrecon.api.denoise import denoise_matrix
from cupyrecon.atomic import staged
from cupyrecon.cli.flags import add_field_flags, given_options
from cupyrecon.errors import InputError
from cupyrecon.io.readers.array_files import read_array
from cupyrecon.io.readers.formats import format_of, split_reference
from cupyrecon.io.saving import require_outputs
from cupyrecon.job import RunOptions
from cupyrecon.methods.islr import ISLR

_RUNNING = ("backend", "precision")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "matrix", help="a matrix or a stack (.npy, .npz or .mat), as FILE or FILE:VARIABLE"
    )
    parser.add_argument("output", type=Path, help=".npy or .mat")
    parser.add_argument(
        "--sigma", metavar="NUMBER", help="the noise deviation; estimated if not given"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_field_flags(
        parser, "running", (f for f in RunOptions.described_fields() if f.name in _RUNNING)
    )
    add_field_flags(parser, "the method's parameters", ISLR.described_fields())


def run(arguments: argparse.Namespace) -> None:
    output, source = arguments.output, split_reference(arguments.matrix)[0]
    if output.suffix.lower() not in (".npy", ".mat"):
        raise InputError(f"the output must end in .npy or .mat, not {output.name}")
    require_outputs([output], [source], overwrite=arguments.overwrite)
    noisy = read_array(arguments.matrix, "the matrix")
    # In NumPy's files a matrix is the last two axes; in MATLAB's and BART's, the first two.
    step = 1 if format_of(source) in ("npy", "npz", "hdf5") else -1
    order = range(noisy.ndim)[::step]
    options = given_options(arguments, (*_RUNNING, *ISLR.names()))
    clean = denoise_matrix(noisy.transpose(order), arguments.sigma, **options).transpose(order)
    with staged(output) as partial, partial.open("wb") as stream:
        if output.suffix.lower() == ".npy":
            np.save(stream, clean)
        else:
            from scipy.io import savemat

            savemat(stream, {"X": clean})
    print(f"{output}: shape {clean.shape}, {np.mean(clean == 0):.0%} zeros")
