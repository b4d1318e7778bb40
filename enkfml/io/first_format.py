"""Brings a checkpoint of format 1 up to format 2."""

from __future__ import annotations

from typing import Any

import numpy as np

from enkfml._native.core import Engine, Ensemble
from enkfml.analysis.past import Past
from enkfml.data.checked_batch import CheckedBatch

#: Records that format 2 no longer has are read as their fields.
RECORDS: dict[str, Any] = {"Forgetting": dict, "Renewal": dict, "Window": dict}
RECORDS["Reading"] = CheckedBatch


def _numbers(fields: dict[str, Any], names: str) -> Any:
    return np.array([fields[name] for name in names.split()], float)


def _padded(array: Any) -> Any:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % 8)])


def _past(window: dict[str, Any], lag: int) -> Past:
    stacked = Ensemble.of(window["values"].reshape(-1, window["values"].shape[2]))
    stacked.update_moments(Engine())
    return Past(lag, window["times"], stacked, window["settled"], window["unbroken"])


def _parts(run: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    parts = {
        "forecast": {"held": run["step"] or None},
        "inflation": {"held": None, "by_row": run["ledger"][0], "by_field": run["ledger"][1]},
        "monitor": {"held": run["notes"], "totals": _numbers(run, "surprise replaced rejected")},
        "first_state": {"held": run["pending"], "restarted": _numbers(run, "restarted")},
    }
    if run["errors"] is not None:
        parts["errors"] = {"held": None, "table": run["errors"]}
    if options["reject"] is not None:
        parts["screen"] = {"held": run["rejections_in_a_row"]}
    if not isinstance(options["inflation"], list | None):
        parts["finite_size"] = {"held": run["beta"]}
    if old := run["forgetting"]:
        parts["forgetting"] = {
            "held": (old["rows"], old["to_prior"]),
            "whitener": _padded(old["whitener"]),
            "last_mean": old["last_mean"],
            "sensitivity": _padded(old["sensitivity"]),
            "totals": _numbers(old, "cycles reviewed carried false_rate total_rate share debt"),
        }
    if old := run["renewal"]:
        parts["renewal"] = {
            "held": (old["rows"], old["prior_std"]),
            "last": old["last"],
            "walk": old["walk"],
            "totals": _numbers(old, "expected cycles renewed"),
        }
    return parts


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns the contents of a format 1 checkpoint as format 2 has them.

    A part that format 1 lacks is left out, and so stays as a new filter has it.
    """
    run, options = stored["run"], stored["options"]
    cycle: dict[str, Any] = dict.fromkeys(["ensemble", "time", "past", "scales"])
    cycle |= {"cycles": 0, "interval": 0.0, "parts": {}}
    if run:
        cycle = {name: run[name] for name in ("ensemble", "time", "interval", "scales")}
        cycle |= {"cycles": run["cycle"], "parts": _parts(run, options)}
        cycle["past"] = run["window"] and _past(run["window"], options["lag"])
    # Format 1 has no record of the first ensemble, which fits of the record so far would need.
    warm_up = {"history": stored["history"], "measuring": True, "reversals": 99 if run else 0}
    return stored | {
        "source": stored.get("source"),
        "runner": {
            "start_time": stored["start_time"],
            "cycle": cycle,
            "warm_up": warm_up,
            "rewind": None,
        },
        "intake": {"clock": stored["clock"], "columns": None, "remembers": False, "inputs": {}},
    }
