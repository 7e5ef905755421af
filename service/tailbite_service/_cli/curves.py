"""Error-rate curves as a table, as CSV or JSON, and as a figure."""

import csv
import io
import json
from typing import IO, Any, NamedTuple

from rich import box
from rich.table import Table

from tailbite import ErrorRates


class Curve(NamedTuple):
    list_size: int
    points: list[ErrorRates]

    @property
    def label(self) -> str:
        return "ML" if self.list_size == 1 else f"list of {self.list_size}"


def as_table(curves: list[Curve], has_crc: bool) -> Table:
    is_listed = any(curve.list_size > 1 for curve in curves)
    names = ["list"] * is_listed + ["Eb/N0", "blocks", "errors"] + ["undet."] * has_crc
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for name in (*names, "BLER", "95 % interval", "BER"):
        table.add_column(name, justify="right", overflow="fold")
    for curve in curves:
        for point in curve.points:
            table.add_row(
                *[str(curve.list_size)] * is_listed,
                f"{point.ebn0:g}",
                f"{point.blocks:,}",
                f"{point.block_errors:,}",
                *[str(point.undetected_errors)] * has_crc,
                f"{point.bler:.2e}",
                "{:.2e}–{:.2e}".format(*point.bler_interval),
                f"{point.ber:.2e}",
            )
    return table


def _records(curves: list[Curve]) -> list[dict[str, Any]]:
    return [
        {
            "list_size": curve.list_size,
            **{name: value for name, value in vars(point).items() if not name.startswith("_")},
            **dict(
                zip(
                    ("bler", "bler_low", "bler_high"),
                    (point.bler, *point.bler_interval),
                    strict=True,
                )
            ),
            **dict(
                zip(("ber", "ber_low", "ber_high"), (point.ber, *point.ber_interval), strict=True)
            ),
        }
        for curve in curves
        for point in curve.points
    ]


def as_csv(curves: list[Curve]) -> str:
    records, text = _records(curves), io.StringIO()
    writer = csv.DictWriter(text, records[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_json(curves: list[Curve], settings: dict[str, Any]) -> str:
    return json.dumps({**settings, "points": _records(curves)}, indent=2) + "\n"


def plot(curves: list[Curve], title: str, file: IO[bytes], kind: str) -> None:
    """Block error rates with their intervals; bit error rates too, if there is one curve."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # Okabe and Ito's colours, with markers that differ, read in grey and without colour vision.
    styles = list(
        zip(("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000"), "os^Dv", strict=True)
    )
    series = [(curve.label, "bler", curve.points) for curve in curves]
    if len(curves) == 1:
        series = [("blocks", "bler", curves[0].points), ("bits", "ber", curves[0].points)]
        title += f", {curves[0].label}"
    with rc_context({"font.size": 10, "pdf.fonttype": 42, "svg.hashsalt": "tailbite"}):
        figure = Figure(figsize=(6.4, 4.4), layout="constrained")
        axes = figure.add_subplot(yscale="log")
        for number, (label, rate, points) in enumerate(series):
            # A point without errors has no place on a logarithmic axis.
            shown = sorted((p for p in points if getattr(p, rate)), key=lambda p: p.ebn0)
            rates = [getattr(point, rate) for point in shown]
            ends = [getattr(point, f"{rate}_interval") for point in shown]
            bars = [[abs(end[i] - r) for end, r in zip(ends, rates, strict=True)] for i in (0, 1)]
            colour, marker = styles[number % len(styles)]
            levels = [point.ebn0 for point in shown]
            axes.errorbar(
                levels, rates, bars, color=colour, marker=marker, ms=5, capsize=2, label=label
            )
        axes.set_xlabel("$E_b/N_0$ (dB)")
        axes.set_ylabel("Error rate" if len(curves) == 1 else "Block error rate")
        axes.set_title(title, fontsize=10, parse_math=False, wrap=True)
        axes.grid(which="major", color="0.8", linewidth=0.6)
        axes.grid(which="minor", color="0.92", linewidth=0.5)
        axes.legend(title="bars: 95 % intervals", title_fontsize=8, framealpha=1, loc="lower left")
        figure.savefig(file, format=kind, dpi=200)
