"""Every flag of every command is run once. Other tests check what they do."""

import argparse
from pathlib import Path

import numpy as np
import pytest

from cupyrecon.batching.cluster import local_cluster, local_environments
from cupyrecon.bench import suite
from cupyrecon.cli import COMMANDS, _parser, demo
from cupyrecon.io.options import LoadOptions
from cupyrecon.job import OPTION_NAMES
from cupyrecon.mri.phantoms import perfusion_phantom
from tests.helpers import dft, small_scan
from tests.io.epi import Epi, head
from tests.io.writers import header, lines_of, write_ismrmrd
from tests.serving.client import messages_of, serving, stream_of

UPTAKE = "--times 0,20,40,60,80,100,120,140 --aif-delay 0"
FITS = [
    "t1-flip-angles --flip-angles 2,4,6,8,10,12,14,16 --tr 0.005 --b1 1.1 --use-phase"
    " --fit-along frame --fit-mask disc.npy --roi disc.npy --image-noise 0.01",
    "t2 --times 1,2,3,4,5,6,7,8 --no-use-phase",
    f"tofts {UPTAKE} --aif parker --haematocrit 0.4 --concentration",
    f"tofts {UPTAKE} --aif-region disc.npy --blood-t1 1.6 --no-concentration --t1 1 --tr 0.005"
    " --flip-angles 30 --relaxivity 4 --baseline-frames 1",
]
RECON = [
    *(f"uptake.npy --even-intensity --fit {flags}" for flags in FITS),
    "raw.h5 --group dataset --encoding 0 --frames-from repetition --centre 12,12 --oversampling 1"
    " --user-counters none --tick-seconds 0.001 --seq none --fov 240,240 --voxel-size 2,2,5"
    " --keep-phase --patient-details --recentre --drop-outliers --whiten --coils 2 --map-sets 1"
    " --edition 2 --save-sens saved.npy --checkpoint ck --checkpoint-seconds 0.001",
    "full.h5 --lines 24 --no-keep-phase --no-patient-details --no-recentre --no-drop-outliers"
    " --no-whiten --no-correct-delays --no-keep-3d --no-tune --no-subbands --no-motion"
    " --no-patches --no-periodic-time --no-probe --no-follow-phase --backend numpy"
    " --no-register --no-compensate-motion --precision double --no-even-intensity",
    "arrays.npz --variable y --axes frame,coil,x,y --sens arrays.npz:s --sens-axes coil,x,y"
    " --mask arrays.npz:m --mask-axes frame,x,y --frame-seconds 0.5 --initial truth.npy"
    " --noise 0.01 --tolerance 0 --continuation 2 --quality fast --rank-weight 0.01"
    " --tv-weight 0.001 --p-rank 0 --p-tv 0.5 --block 4,6 --subbands --band-block 2 --motion"
    " --passes 2 --time-weight 1 --periodic-time --smoothing 2 --sparse-cutoff 3 --follow-phase"
    " --planned-iterations 4 --compensate-motion --register",
    "spokes.npy --axes frame,coil,spoke,sample --traj traj.npy --traj-units fov --shape 24,24"
    " --traj-axes frame,spoke,sample,component --keep-3d --correct-delays --widen 1.2"
    " --spokes-per-frame 8 --basis auto:2",
    "arrays.npz --variable y --field-map field.npy --dwell-seconds 0.00001 --multiband 1",
    "chest.npz --gate chest_motion.csv --phases 2,2 --readout-seconds 0.003 --tune",
    "epi.h5 --echo-spacing 0.0005",
    "still.npy --patches --probe",
    "still.npy --params image.nii.params.json --block none --no-subbands --solver mm --beta 2"
    " --beta-growth growing --cg-steps 2",
    "still.npy --method nonconvex-cs --p 0.7 --wavelet-weight 1 --threshold 0.2 --reweighted"
    " --inner 2",
    "still.npy --method nlrcs --real --rank-penalty nuclear --patch 4 --stride 3 --reach 4"
    " --regroup-every 2 --warm-start 1",
    "still.npy --method nonconvex-cs --no-reweighted",
    "still.npy --method nlrcs --no-real",
    "full.h5 --method lpluss --sparse-in differences --sparse-weight 0.01 --p-sparse 0.5",
]
OTHERS = [
    *(f"fit complex.npy maps.npy --overwrite --model {flags}" for flags in FITS),
    "fit pair.npy flow.npy --model velocity --venc 1 --axes set,x,y --backend numpy --quiet",
    "recon pair_k.npy flow.nii --axes frame,coil,x,y --fit velocity --venc 1 --iterations 2",
    "batch pair_k.npy -o planned --dry-run --fit velocity --venc 1",
    "view truth.npy -o page.html --map maps_Ktrans.npy --axes frame,x,y --overwrite --quiet",
    "recon full.h5 again.nii --repeat image.nii.json --quiet",
    "info full.h5 --preview look.png --overwrite --quiet",
    "batch still.npy -o out --format npy --workers 1 --dashboard 127.0.0.1:0 --overwrite --quiet",
    "batch still.npy -o joined --scheduler {scheduler} --iterations 2",
    "denoise truth.npy clean.npy --sigma 0.1 --backend numpy --precision double --penalty log"
    " --rank-weight 2 --sparse-weight 0.5 --rank-concavity 0.3 --sparse-concavity 0.3 --mu 2"
    " --iterations 2 --tolerance 0 --overwrite --quiet",
    "simulate truth.npy k.npz --axes frame,x,y --pattern golden --per-frame 5 --overwrite --quiet",
    "demo -o shown --backend cpu --overwrite --quiet",
    "bench speed --size small --repeats 1 --backend cpu -o timed --overwrite --quiet",
    "doctor --quiet",
]
SERVE = (
    "serve --port 0 --host 127.0.0.1 --configs none --save raw --backend cpu --workers 2 --quiet"
    " --max-message-mib 1 --max-scan-gib 1 --max-connections 1 --idle-seconds 99 --solve-seconds 99"
)
SIMULATE = (
    "simulate free-breathing chest.npz --size 16 --readouts 700 --heart-rate 150 --uptake"
    " --coils 1 --noise 0.02 --seed 1"
)


def write_scans():
    (truth, lines), spokes = small_scan("lines", 3, 24, 3), small_scan("golden", 3, 24, 3)[1]
    write_ismrmrd(Path("raw.h5"), header((24, 24)), lines_of(lines.kspace, lines.mask))
    full = small_scan("lines", 1, 24, 3, 24)[1].kspace
    write_ismrmrd(Path("full.h5"), header((24, 24)), lines_of(full))
    Epi(24, 1).write(Path("epi.h5"), head(24)[None, None])
    np.savez("arrays.npz", y=lines.kspace, s=lines.sens, m=lines.taken)
    for name, array in {"truth": truth, "spokes": spokes.kspace, "traj": spokes.traj}.items():
        np.save(name, array)
    np.save("field.npy", 50 * np.abs(truth[0]))
    np.save("still.npy", full[:1])
    uptake = (1 + 1j) * np.abs(truth[0]) * np.linspace(1, 1.5, 8)[:, None, None]
    np.save("complex.npy", uptake), np.save("uptake.npy", dft(uptake)[:, None])
    np.save("disc.npy", np.abs(truth[0]) > 0.3)
    np.save("pair.npy", uptake[:2]), np.save("pair_k.npy", full[:2])


def among(names, flags):
    """Those of the `flags` that set one of these options, each with its value."""
    groups = (f"--{group}".split() for group in f" {flags}".split(" --")[1:])
    named = (g for g in groups if g[0][2:].removeprefix("no-").replace("-", "_") in names)
    return " ".join(word for group in named for word in group)


def command_lines():
    yield SIMULATE
    for run in RECON:
        scan, _, flags = f"{run} --iterations 5".partition(" ")
        yield f"recon {scan} image.nii --overwrite {flags}"
        yield f"info {scan} {among(LoadOptions.names(), flags)}"
        yield f"batch {scan} -o planned --dry-run {among(OPTION_NAMES, flags)}"
    yield from OTHERS


@pytest.mark.parametrize("name", COMMANDS)
def test_the_runs_leave_out_no_flag(name):
    used = {
        word for line in (*command_lines(), SERVE) if line.startswith(name) for word in line.split()
    }
    (commands,) = _parser(name)._subparsers._group_actions
    left_out = []
    for action in commands.choices[name]._actions:
        needs = all if isinstance(action, argparse.BooleanOptionalAction) else any
        if action.option_strings and not needs(flag in used for flag in action.option_strings):
            left_out.append(action.dest)
    assert set(left_out) <= {"help", "help_all"}  # test_help.py runs those


@pytest.mark.usefixtures("worker_in_process")
def test_every_flag_runs(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setitem(suite.SIZES, "small", suite.Size((4, 30, 30), 2))
    monkeypatch.setattr(demo, "perfusion_phantom", lambda: perfusion_phantom(24, 23))
    write_scans()
    with local_cluster(local_environments(1, {"cpu"}), None) as client:
        for line in command_lines():
            command(*line.format(scheduler=client.scheduler.address).split())


def test_every_flag_of_the_server_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("none").mkdir()
    with serving(*SERVE.split()[1:]) as server:
        assert len(server.ask(stream_of(*messages_of(small_scan()[1].kspace))).images) == 8
        assert (len(server.workers), server.log) == (2, "")
