"""OSIPI's reference curves: the error of each case, as a share of OSIPI's tolerance."""

import csv

import numpy as np

import cupyrecon as cr
from cupyrecon.bench.data import data_file
from cupyrecon.fitting.concentration import Conversion
from cupyrecon.fitting.input_function import parker_blood


def _rows(name: str) -> list[dict[str, np.ndarray]]:
    with data_file(f"osipi/{name}.csv").open(encoding="utf-8-sig") as stream:
        return [
            {
                key: own if key == "label" else np.array(own.split(), float)
                for key, own in row.items()
            }
            for row in csv.DictReader(stream)
        ]


def _share(found: np.ndarray, true: np.ndarray, absolute: float, relative: float = 0) -> float:
    shares = np.abs(found - true) / (absolute + relative * np.abs(true))
    return float(np.nan_to_num(shares, nan=np.inf).max())


def extended_tofts() -> list[float]:
    """Each curve is fitted alone, with its delay."""
    shares = []
    for row in _rows("dce_DRO_data_extended_tofts"):
        given = {"times": row["t"], "aif": row["ca"], "aif_times": row["ta"]}
        maps = cr.fit(row["C"], "extended-tofts", **given).maps
        tolerances = {"Ktrans": (0.005, 0.1), "ve": (0.05,), "vp": (0.025,)}
        shares.append(max(_share(maps[name], row[name], *own) for name, own in tolerances.items()))
    return shares


def flip_angles() -> list[float]:
    fits = (
        (cr.fit(row["s"], "t1-flip-angles", flip_angles=row["FA"], tr=row["TR"]), row["R1"])
        for row in _rows("t1_brain_data")
    )
    return [_share(1 / fit.maps["T1"], rate, 0.05, 0.05) for fit, rate in fits]


def concentration() -> list[float]:
    """The reference leaves the first frame out of its baseline."""
    shares = []
    for row in _rows("SI2Conc_data"):
        baseline = slice(1, int(row["numbaselinepts"][0]))
        conversion = Conversion(row["TR"][0], row["FA"][0], row["r1"][0], baseline)
        found = conversion(np, row["s"][:, None], {"t1": row["T1base"]}).values[:, 0]
        shares.append(_share(found, row["conc"], 1e-5, 1e-5))
    return shares


def parker() -> list[float]:
    shares: dict[str, float] = {}
    for row in _rows("ParkerAIF_ref"):
        share = _share(parker_blood(60 * row["time"]), row["Cb"], 1e-4, 0.01)
        shares[str(row["label"])] = max(share, shares.get(str(row["label"]), 0))
    return list(shares.values())


SETS = {
    "extended Tofts": extended_tofts,
    "T1 from flip angles": flip_angles,
    "signal to concentration": concentration,
    "Parker's input function": parker,
}
