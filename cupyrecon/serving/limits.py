"""What the server takes from its clients. Each is a flag, and far above what a scanner sends."""

from dataclasses import dataclass

from cupyrecon.parameters import Parameters, number, parameter, whole

TEXT_BYTES = 16 << 20  # of a header, config or text. Siemens' protocols take about 1 MiB
_SECONDS = number(0, 1e6, above=True)


@dataclass(frozen=True, kw_only=True)
class Limits(Parameters):
    max_message_mib: float = parameter(256, number(0, above=True), "the size of one message")
    max_scan_gib: float = parameter(128, number(0, above=True), "the size of one scan")
    max_connections: int = parameter(32, whole(1), "the clients at one time, waiting or not")
    idle_seconds: float = parameter(900, _SECONDS, "the wait for a client's next message")
    solve_seconds: float = parameter(7200, _SECONDS, "the time that one scan may hold a device")
