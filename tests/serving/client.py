"""A server in a process of its own, and a client that is made of the `ismrmrd` package."""

import io
import os
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import ismrmrd
import numpy as np
import psutil
from ismrmrd import xsd

from tests.helpers import CUPYRECON

PATIENT, PATIENCE = "Phantom^Private", 200  # seconds; only a failing test waits so long
DIRECTIONS = {"read_dir": (0, 0.6, 0.8), "phase_dir": (1, 0, 0), "slice_dir": (0, 0.8, -0.6)}


def header_for(grid):
    x, y, z = (*grid, 1)[:3]
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=x, y=y, z=z),
        fieldOfView_mm=xsd.fieldOfViewMm(x=2 * x, y=3 * y, z=5 * z),
    )
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(maximum=y - 1, center=y // 2),
        kspace_encoding_step_2=xsd.limitType(maximum=z - 1, center=z // 2),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=limits,
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    return xsd.ismrmrdHeader(
        subjectInformation=xsd.subjectInformationType(patientName=PATIENT),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_000_000),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(TE=[2.5]),
    )


def messages_of(*slices):
    """A header and readouts, from each slice's Cartesian k-space: (frames, coils, x, y[, z])."""
    messages = [header_for(slices[0].shape[2:])]
    for number, kspace in enumerate(slices):
        kspace = kspace.reshape(*kspace.shape[:4], -1)
        for frame, line, partition in np.argwhere(kspace.any(axis=(1, 2))):
            readout = ismrmrd.Acquisition.from_array(
                kspace[frame, :, :, line, partition],
                center_sample=kspace.shape[2] // 2,
                measurement_uid=77,
                acquisition_time_stamp=1000 + 200 * frame + line,
                position=(10, 20 + 8 * number, 30 - 6 * number),
                patient_table_position=(0, 0, -900),
                **DIRECTIONS,
            )
            index = readout.idx
            index.repetition, index.slice = frame, number
            index.kspace_encode_step_1, index.kspace_encode_step_2 = line, partition
            messages.append(readout)
    return messages


def stream_of(*messages):
    """With its closing message, which is the last two bytes."""
    with ismrmrd.ProtocolSerializer(stream := io.BytesIO()) as serializer:
        for message in messages:
            serializer.serialize(message)
    return stream.getvalue()


@dataclass
class Reply:
    images: list
    texts: list

    @classmethod
    def from_socket(cls, connection):
        with connection.makefile("rb") as stream:
            messages = list(ismrmrd.ProtocolDeserializer(stream).deserialize())
        images = [message for message in messages if isinstance(message, ismrmrd.Image)]
        return cls(images, [message for message in messages if isinstance(message, str)])

    @property
    def error(self):
        return "".join(text for text in self.texts if text.startswith("ERROR"))

    @property
    def series(self):
        """(images, x, y), as `reconstruct` has it."""
        assert not self.error, self.error
        return np.array([image.data[0, 0].T for image in self.images])


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    log_file: Path

    def connect(self, first=b""):
        connection = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
        connection.sendall(first)
        return connection

    def ask(self, stream):
        with self.connect(stream) as connection:
            return Reply.from_socket(connection)

    @property
    def workers(self):
        return psutil.Process(self.process.pid).children()

    @property
    def log(self):
        return self.log_file.read_text()


@contextmanager
def serving(*flags, environment=None):
    command = [*CUPYRECON, "serve", "--port", "0", *map(str, flags)]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        options = {"stdout": subprocess.PIPE, "stderr": log, "start_new_session": True}
        environment = (environment or os.environ) | {"TMPDIR": folder}
        with subprocess.Popen(command, text=True, env=environment, **options) as process:
            try:
                line = process.stdout.readline()
                assert line.startswith("listening on 127.0.0.1:"), Path(log.name).read_text()
                yield Server(process, int(line.rpartition(":")[2]), Path(log.name))
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
