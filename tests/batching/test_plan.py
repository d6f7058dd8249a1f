"""Finding scans, naming outputs and reading manifests. No cluster is started."""

import os
from pathlib import Path

import pytest

import cupyrecon as cr
from cupyrecon.batching.cluster import local_environments
from cupyrecon.batching.plan import plan_batch
from tests.emulated.nvml import gpu, install_nvml


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (
        "in/a/scan.h5",
        "in/b/SCAN.H5",
        "in/é 1.dat",
        "in/x.mat",
        "in/x.npy",
        "in/notes.pdf",
        "in/.hidden.h5",
    ):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name)


def plan(*inputs, **options):
    return plan_batch(inputs, Path("out").absolute(), "npy", options)


def test_names_follow_the_inputs_and_never_collide():
    names = {entry.source.name: entry.output.name for entry in plan("in", "in/*/*.h5")}
    assert len(set(names.values())) == 5
    assert [names[n] for n in ("scan.h5", "SCAN.H5", "é 1.dat")] == [
        "a_scan.npy",
        "b_SCAN.npy",
        "é 1.npy",
    ]


def test_the_fingerprint_follows_the_files_and_the_parameters():
    def fingerprint(**options):
        return plan("in/x.mat", sens="in/x.npy", **options)[0].fingerprint

    first = fingerprint()
    assert first == fingerprint(backend="cpu", beta="5") != fingerprint(p_rank=1)
    os.utime("in/x.npy", (1, 1))
    assert fingerprint() != first


PLAIN = 'input,p_rank,block\né 1.dat,0.25,"4,8"\na/scan.h5,,\n'
SPREADSHEETS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": "input\tp_rank\tblock\r\né 1.dat\t0.25\t4,8\r\na\\scan.h5\r\n".encode(
        "utf-16"
    ),
    "a note of several lines": PLAIN.replace("block\n", "block,notes\n")
    .replace('8"\n', '8","one,\ntwo"\n')
    .encode(),
    "such a note first": (
        'notes,input,p_rank,block\n"one\ntwo",é 1.dat,0.25,"4,8"\n,a/scan.h5'
    ).encode(),
    "semicolons": "sep=;\ninput;p_rank;block;\né 1.dat;0,25;4,8;\na/scan.h5;;;\n".encode(),
    "title, case and blank rows": (
        "Study 7, week 2,,\n\n"
        + PLAIN.replace("input,p_rank", " Input ,P-Rank").replace("\na/", "\n,,\na/")
    ).encode(),
}


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_manifests_as_spreadsheets_save_them(name):
    Path("in/list.csv").write_bytes(SPREADSHEETS[name])
    read = [
        (e.source.relative_to(Path.cwd()).as_posix(), e.settings.method)
        for e in plan("in/list.csv", p_rank=0.75)
    ]
    assert read == [
        ("in/é 1.dat", cr.KtSLR(p_rank=0.25, block=(4, 8))),
        ("in/a/scan.h5", cr.KtSLR(p_rank=0.75)),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"input,prank\nx.mat,1", "'prank'. Did you mean 'p_rank'"),
        (
            b"input,p_rank\nx.mat,7\nx.npy,1\ngone.h5,1",
            r"(?s)line 2: p_rank must be.*line 4: cannot read .*gone.h5",
        ),
        (b"input,p_rank\nx.mat,0,5", "line 2: '5' is under no column"),
        (b"input;iterations\nx.mat;1,000", "thousands or decimals"),
        (b"input,name\nx.mat,../up", "plain file name"),
        (b"input,name\nx.mat,same\nx.npy,Same", "several rows would write"),
        (b"input\n\xe9 1.dat", "line 2: this is not UTF-8"),
        (b"x.mat,1", "no header row"),
        (b'input,notes\nx.mat,"moved\ngone,fine\n', "line 2: a quote is not closed"),
        (b'input,notes\nx.mat,"\nx.npy,5"\na/scan.h5,', "line 2: a quote is not closed"),
        (b'notes;input\n"moved;x.mat\nlarge";x.npy', "line 2: a quote is not closed"),
        (b'input,name\n# try,"this\nx.mat,a', "line 2: a quote is not closed"),
        (b"input\n~$scan.h5", r"line 2: cannot read .*~\$scan.h5"),
        (b"input,sens\nx.mat,a\0b", "line 2: sens must be plain text"),
        pytest.param(b"input\n" + 300 * b"a", "line 2: cannot read .*too long", id="long path"),
        pytest.param(b"input,name\nx.mat," + 300 * b"a", "at most 230 bytes", id="long name"),
    ],
)
def test_the_whole_manifest_is_checked_before_any_work(content, message):
    Path("in/list.csv").write_bytes(content)
    with pytest.raises(cr.InputError, match=message):
        cr.batch("in/list.csv", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "text", ["[" * 5000, '{"input": 7, "fingerprint": 1, "settings": 2}'], ids=len
)
def test_a_damaged_record_counts_as_none(text):
    Path("out").mkdir()
    Path("out/x.npy").touch()
    Path("out/x.npy.json").write_text(text)
    assert cr.batch("in/x.mat", "out", format="npy", dry_run=True).scans[0].status == "waiting"


def test_a_dry_run_writes_nothing(command):
    assert command("batch", "in", "-o", "out", "--dry-run").count("waiting: ") == 5
    assert not Path("out").exists()


def test_workers_share_gpus_and_cores_without_overlap(monkeypatch):
    monkeypatch.setenv("CUPYRECON_THREADS", "5")
    install_nvml(monkeypatch, [gpu(0, 1), gpu(1, 1)])

    def shares(*arguments):
        return [
            (e.get("CUDA_VISIBLE_DEVICES"), e["OMP_NUM_THREADS"])
            for e in local_environments(*arguments)
        ]

    assert shares(None, {"auto"}) == [("GPU-0", "3"), ("GPU-1", "2")]
    assert shares(None, {"cpu"}) == [(None, "1")] * 5
    assert shares(None, {"cuda:1"}) == [(None, "5")]


def test_keywords_are_no_paths_and_no_sidecar_is_the_report(tmp_path):
    for name in ("report.h5", "report.seq"):
        (tmp_path / name).touch()
    (tmp_path / "m.csv").write_text("input,traj\nreport.h5,tiny-golden:5\n")
    (listed,) = plan_batch([tmp_path / "m.csv"], tmp_path / "out", "nii", {"seq": "none"})
    assert (listed.settings.reading.traj, listed.settings.reading.seq) == ("tiny-golden:5", "none")
    assert listed.output.name != "report.nii"
    (before,) = plan_batch([tmp_path / "report.h5"], tmp_path / "out", "npy", {})
    (tmp_path / "report.seq").write_text("changed")
    (after,) = plan_batch([tmp_path / "report.h5"], tmp_path / "out", "npy", {})
    assert before.fingerprint != after.fingerprint
