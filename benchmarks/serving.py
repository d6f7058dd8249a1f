"""The warm server's time over that of `reconstruct`; and many scans, with broken ones among them.

The server's time runs from a client's last readout to its last image. `reconstruct` is given the
scan as `load` returns it. The two take turns, so that they meet the same load on the machine.
"""

import argparse
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import format_bytes
from tests.serving.client import Reply, Server, messages_of, serving, stream_of

# Pixels a side, frames and coils.
TIMED = sized([(48, 10, 4), (64, 16, 4), (96, 20, 8), (128, 24, 8)], [(24, 4, 2)])
REPEATS, SCANS, CLIENTS = sized((15, 200, 4), (1, 8, 2))
KINDS, BROKEN_EVERY = sized((12, 4), (2, 4))
PAUSE_SECONDS = 0.2  # a scanner sends no faster than it measures


def made_stream(side: int, frames: int, coils: int, seed: int = 0) -> bytes:
    scan = simulate(perfusion_phantom(side, frames), "lines", side // 4, coils, seed=seed)
    return stream_of(*messages_of(scan.kspace))


def loaded(stream: bytes) -> cr.Acquisition:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scan.mrd")).write_bytes(stream)
        return cr.load(path)[0]


def seconds_of_both(server: Server, stream: bytes) -> tuple[float, float]:
    with server.connect(stream[:-100]) as connection:
        time.sleep(PAUSE_SECONDS)
        began = time.perf_counter()
        connection.sendall(stream[-100:])
        assert Reply.from_socket(connection).images
        served = time.perf_counter() - began
    part = loaded(stream)  # anew, as a part keeps its coil maps
    time.sleep(PAUSE_SECONDS)
    began = time.perf_counter()
    cr.reconstruct(part)
    return served, time.perf_counter() - began


def time_scans(server: Server) -> None:
    rows = []
    for side, frames, coils in TIMED:
        stream = made_stream(side, frames, coils)
        seconds_of_both(server, stream)
        served, direct = np.transpose([seconds_of_both(server, stream) for _ in range(REPEATS)])
        ratio = f"{np.median(served / direct):.2f}×"
        rows.append((f"{side}² × {frames}, {coils} coils", f"{np.median(direct):.2f} s", ratio))
    print(markdown_table(("scan", "`reconstruct`", "through the server"), rows))


def send_broken(server: Server, stream: bytes, chance: random.Random) -> None:
    """It is cut short, overwritten in many places, or not waited for."""
    way, place = chance.randrange(3), chance.randrange(len(stream))
    if way == 1:
        damaged = np.frombuffer(stream, np.uint8).copy()
        damaged[place::997] = chance.randrange(256)
        stream = damaged.tobytes()
    with suppress(OSError), server.connect(stream[:place] if way == 0 else stream) as connection:
        if way == 1:
            connection.shutdown(1)
            Reply.from_socket(connection)


def send_many(server: Server) -> None:
    streams = [made_stream(32 + 4 * (n % 4), 6 + n % 5, 1 + n % 3, n) for n in range(KINDS)]
    expected = [cr.reconstruct(loaded(stream)).image for stream in streams]
    family = [psutil.Process(server.process.pid), *server.workers]

    def send(number: int) -> tuple[float, int, int]:
        """The error of a sound scan; and the memory and open files of the server after it."""
        if number % BROKEN_EVERY == 0:
            send_broken(server, streams[(number + 1) % KINDS], random.Random(number))
        image, truth = server.ask(streams[number % KINDS]).series, expected[number % KINDS]
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        return error, sum(p.memory_info().rss for p in family), sum(p.num_fds() for p in family)

    with ThreadPoolExecutor(CLIENTS) as clients:
        errors, memory, files = np.transpose(list(clients.map(send, range(SCANS))))
    quarters = ", ".join(format_bytes(np.median(part)) for part in np.array_split(memory, 4))
    print(
        f"{SCANS} sound scans and {len(range(0, SCANS, BROKEN_EVERY))} broken ones from {CLIENTS}"
        f" clients: the largest error is {errors.max():.1e}. The server's memory by quarter:"
        f" {quarters}; at most {files.max():.0f} open files"
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for measure in (time_scans, send_many):
        with serving() as server:
            measure(server)


if __name__ == "__main__":
    main()
