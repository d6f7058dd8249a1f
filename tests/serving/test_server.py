"""A real server on loopback."""

import functools
import json
import os
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import psutil
import pytest
from ismrmrd import ConfigFile, ConfigText

import cupyrecon as cr
from tests.emulated.node import node_with
from tests.helpers import error, small_scan, wait_for
from tests.serving.client import DIRECTIONS, PATIENT, Reply, messages_of, serving, stream_of

FRAMES = 5
BRIEF, ENDLESS = "iterations=4 noise=0.01", "iterations=100000000 solver=momentum tolerance=0"


@functools.cache
def scan(frames=FRAMES, slices=1):
    kspace = small_scan("lines", 2, 32, frames, 12)[1].kspace
    return messages_of(*(kspace * (1 + number) for number in range(slices)))


def brief_stream(frames=FRAMES):
    return stream_of(ConfigText(BRIEF), *scan(frames))


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    def image(frames=FRAMES):
        (path := tmp_path_factory.mktemp("scan") / "scan.mrd").write_bytes(brief_stream(frames))
        return cr.reconstruct(cr.load(path), method=cr.KtSLR(iterations=4, noise=0.01)).image

    return functools.cache(image)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    parameters = {"format": "cupyrecon parameters", "version": 1, "params": {"iterations": 3}}
    (folder / "console.json").write_text(json.dumps(parameters | {"options": {"magnitudes": 1}}))
    limits = ("--max-message-mib", 1, "--max-scan-gib", 0.002, "--max-connections", 6)
    with serving("--configs", folder, "--save", folder / "raw", *limits) as running:
        running.saved = folder / "raw"
        yield running
        assert PATIENT not in running.log
        assert "Traceback" not in running.log


def newly_saved(server, before, ending):
    return wait_for(lambda: set(server.saved.glob(f"*{ending}")) - before).pop()


def test_images_and_their_heads_are_those_of_recon_on_the_saved_stream(server, command, tmp_path):
    before, stream = set(server.saved.iterdir()), stream_of(ConfigFile("default"), *scan(slices=2))
    reply = server.ask(stream)
    saved = newly_saved(server, before, ".mrd")
    assert (saved.read_bytes(), saved.stat().st_mode & 0o777) == (stream, 0o600)
    command("recon", saved, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        heads, values = (file[f"dataset/image_0/{name}"][:] for name in ("header", "data"))
    assert len(reply.images) == 2 * FRAMES
    assert error(np.array([image.data for image in reply.images]), values.view("<c8")) < 1e-5
    compared = {"matrix_size", "field_of_view", "position", "slice", "repetition", *DIRECTIONS}
    for name in compared | {"acquisition_time_stamp", "image_index", "image_type"}:
        sent = [np.array(getattr(image.getHead(), name)) for image in reply.images]
        assert np.array_equal(sent, heads[name]), name
    last = reply.images[-1]
    assert (tuple(last.position), tuple(last.field_of_view)) == ((10, 28, 24), (64, 96, 5))
    assert (last.measurement_uid, last.patient_table_position[2]) == (77, -900)
    assert (last.meta["EchoTime"], last.slice, last.repetition) == ("2.5", 1, FRAMES - 1)
    assert last.acquisition_time_stamp > 0


def test_a_console_gets_whole_numbers_on_one_scale_and_a_volume_as_planes(server):
    kspace = np.fft.fftshift(np.fft.fftn(np.random.default_rng(0).random((12, 10, 4))))
    volumes = messages_of(np.stack([kspace, 2 * kspace])[:, None].astype(np.complex64))
    whole = server.ask(stream_of(ConfigText("console magnitudes=no"), *volumes)).images
    planes = server.ask(stream_of(ConfigFile("console"), *volumes)).images
    assert [len(whole), len(planes)] == [2, 8]
    numbers, meta = np.array([plane.data for plane in planes]), planes[0].meta
    assert (numbers.dtype, numbers.max()) == (np.uint16, int(meta["WindowWidth"]) - 1)
    magnitudes = np.abs([image.data for image in whole]).ravel() / float(meta["MagnitudeStep"])
    assert np.abs(numbers.ravel() - magnitudes).max() < 0.51
    assert {plane.image_type for plane in planes} == {ismrmrd.IMTYPE_MAGNITUDE}
    assert (meta["DataRole"], meta["Keep_image_geometry"]) == ("Image", "1")
    assert np.allclose(np.array(meta["ImageRowDir"], float), DIRECTIONS["read_dir"])
    offsets = np.outer(5 * (np.arange(4) - 2), DIRECTIONS["slice_dir"])
    assert np.allclose([plane.position for plane in planes[4:]], whole[1].position + offsets)
    assert [(p.slice, p.repetition, p.field_of_view[2]) for p in planes[4:]] == [
        (z, 1, 5) for z in range(4)
    ]


def test_openrecons_text_after_the_header_sets_options(server):
    header, *readouts = scan()
    text = json.dumps({"parameters": {"register": "true", "iterations": "3"}}) + "\0"
    images = server.ask(stream_of(ConfigFile("openrecon"), header, text, *readouts)).images
    assert [image.image_series_index for image in images] == [0] * FRAMES + [1] * FRAMES
    assert images[-1].meta["SequenceDescriptionAdditional"] == "registered"


def test_warnings_and_errors_go_to_the_client_and_not_to_the_log(server):
    header, *readouts = scan()
    reply = server.ask(
        stream_of(ConfigText(BRIEF), header, *(r for r in readouts if r.idx.repetition != 2))
    )
    assert len(reply.images) == FRAMES
    assert any(text.startswith("WARNING ") and "frame" in text for text in reply.texts)
    refused = server.ask(stream_of(ConfigText(f"variable={PATIENT}"), *scan())).error
    assert refused.startswith("ERROR   the scan")
    assert PATIENT in server.ask(stream_of(ConfigText(PATIENT), *scan())).error


def test_a_bad_config_is_refused_at_once_and_its_scan_is_still_saved(server):
    config = stream_of(ConfigFile("consol"))[:-2]
    with server.connect(config) as connection:
        assert "Did you mean 'console'" in Reply.from_socket(connection).error
        connection.sendall(stream_of(*scan()))
    wait_for(
        lambda: config + stream_of(*scan()) in map(Path.read_bytes, server.saved.glob("*.mrd"))
    )


def test_what_came_of_a_dropped_stream_is_kept_and_can_be_read(server):
    before = set(server.saved.iterdir())
    server.connect(brief_stream()[:-100]).close()
    (part,) = cr.load(newly_saved(server, before, "-incomplete.mrd"))
    assert len(part.kspace) == FRAMES
    assert "no closing message" in part.warnings[0]


def readout_head(samples, coils):
    head = ismrmrd.AcquisitionHeader(number_of_samples=samples, active_channels=coils)
    return struct.pack("<H", 1008) + bytes(head)


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "unknown kind"),
        (struct.pack("<HI", 3, 2**32 - 1), "--max-message-mib"),
        (readout_head(65535, 65535), "--max-message-mib"),
        (struct.pack("<4H2Q", 1030, 7, 0, 2, 2**63, 2**63), "--max-message-mib"),
        ((readout_head(4096, 16) + bytes(8 << 16)) * 4 + readout_head(4096, 16), "--max-scan-gib"),
        (stream_of(), "no readouts"),
        (struct.pack("<HI3s", 3, 3, b"<a<") + readout_head(1, 1) + bytes(8) + b"\4\0", "XML"),
    ],
    ids=["http", "header", "readout", "array", "scan", "empty", "xml"],
)
def test_nonsense_and_excess_are_refused_without_waiting_for_more(server, stream, words):
    assert words in server.ask(stream).error


def test_clients_queue_past_a_stalled_one_and_one_too_many_is_refused(server, expected):
    with ExitStack() as stack, ThreadPoolExecutor(3) as clients:
        stack.enter_context(server.connect(brief_stream()[:500]))
        replies = clients.map(server.ask, map(brief_stream, (3, 4, 5)))
        for frames, reply in zip((3, 4, 5), replies, strict=True):
            assert error(reply.series, expected(frames)) < 1e-5
        for _ in range(6):
            stack.enter_context(server.connect(b"\5"))
        assert "--max-connections" in server.ask(b"").error
    wait_for(lambda: not server.ask(brief_stream()).error)


def test_stalls_endless_solves_and_dying_workers_cost_only_their_scan(expected):
    with serving("--idle-seconds", 1, "--solve-seconds", 4) as server:
        assert "--idle-seconds" in server.ask(brief_stream()[:-2]).error
        with server.connect(stream_of(ConfigText(ENDLESS), *scan())) as endless:
            (first,) = server.workers
            wait_for(lambda: first.cpu_percent(0.1) > 20)
            first.kill()
            assert "--solve-seconds" in Reply.from_socket(endless).error
        assert "a worker died" in server.log
        assert error(server.ask(brief_stream()).series, expected()) < 1e-5
        (last,) = server.workers
        server.process.kill()
        wait_for(lambda: not last.is_running() or last.status() == psutil.STATUS_ZOMBIE)


def test_sigterm_finishes_the_scans_in_hand_and_leaves_nothing(expected):
    with (
        serving() as server,
        server.connect() as unused,
        server.connect(brief_stream()[:-2]) as begun,
    ):
        listening = psutil.Process(server.process.pid).net_connections()
        assert {c.laddr.ip for c in listening} == {"127.0.0.1"}
        for process in (server.process, *server.workers):
            os.kill(process.pid, signal.SIGTERM)
        assert "stopping" in Reply.from_socket(unused).error
        wait_for(lambda: "stopping" in server.log)
        with pytest.raises(ConnectionRefusedError):
            server.connect()
        begun.sendall(b"\4\0")
        assert error(Reply.from_socket(begun).series, expected()) < 1e-5
        begun.close()
        assert server.process.wait() == 0
        assert [path.name for path in server.log_file.parent.iterdir()] == ["log"]


def test_what_the_operator_gets_wrong_is_said_at_the_start(command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in command("serve", "--port", taken.getsockname()[1], status=2)
    assert "idle_seconds must be" in command("serve", "--idle-seconds", 0, status=2)
    assert "listening" not in command("serve", "--port", 0, "--backend", "cuda:99", status=2)
    parameters = {"format": "cupyrecon parameters", "version": 1, "params": {}}
    (tmp_path / "a.json").write_text(json.dumps(parameters | {"options": {"gates": 1}}))
    assert "Did you mean 'gate'" in command("serve", "--configs", tmp_path, status=2)
    (tmp_path / "a.json").rename(tmp_path / "default.json")
    assert "another name" in command("serve", "--configs", tmp_path, status=2)


@pytest.mark.proof
def test_a_gpu_that_fails_twice_is_retired_and_every_scan_finishes(expected, tmp_path):
    with serving(environment=node_with(tmp_path / "node", 9, 1)) as server:
        for _ in range(4):
            assert error(server.ask(brief_stream()).series, expected()) < 1e-2
        lines = [line for line in server.log.splitlines() if "IllegalAddress" in line]
    assert [("GPU-0" in line, "retired" in line) for line in lines] == [
        (True, False),
        (False, False),
        (True, True),
    ]
    # The first scan had met three faults.
    assert (tmp_path / "node" / "solves").read_text().split()[::2] == ["cpu", *["cuda"] * 3]
