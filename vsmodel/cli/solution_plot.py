"""The picture of one run: each variable in a form that suits it, above the curves of convergence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from vsmodel.cli.plots import draw_history, drawable
from vsmodel.display import plot_label
from vsmodel.result import Result

Panel = Callable[[Any], None]
Arrays = Mapping[str, np.ndarray]
MOST_PANELS = 9
MOST_NAMES = 30
MOST_STEMS = 2000
DATA_COLOURS = ("0.7", "C1")
# An axis up to this length numbers colours or components, and is no depth.
MOST_CHANNELS = 4
# Below this share of the largest modulus a phase is mostly noise, and fades out.
FAINT = 0.1
PHASE_TICKS = {-np.pi: "−π", 0.0: "0", np.pi: "π"}


def draw_run(figure: Any, result: Result, data: Arrays, title: str) -> None:
    panels = _panels(result, data)
    if len(panels) > MOST_PANELS:
        title, panels = f"{title} (the first {MOST_PANELS} panels)", panels[:MOST_PANELS]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(11, 2.8 + 4 * rows)
    above, below = figure.subfigures(2, 1, height_ratios=[4 * rows, 2.6])
    for position, panel in enumerate(panels, 1):
        panel(above.add_subplot(rows, columns, position))
    for axes, quantity in zip(below.subplots(1, 2), ("objective", "residual"), strict=True):
        draw_history(axes, [result], "iteration", quantity)
    ending = f"{result.status} at iteration {result.iterations} of {result.method}"
    figure.suptitle(f"{plot_label(title, 70)}: {ending}, objective {result.objective:.7g}")


def _panels(result: Result, data: Arrays) -> list[Panel]:
    panels: list[Panel] = []
    shown: set[str] = set()
    for name, value in result.variables.items():
        if np.size(value) == 1:
            continue
        array = drawable(np.squeeze(value))
        labels = result.labels.get(name, ()) if len(array) == len(value) else ()
        alike = {} if labels else _alike(np.shape(value), data)
        if array.ndim == 1:
            panels += _of_vector(name, array, labels, alike)
            continue
        is_picture = _is_picture(_modulus(name, array)[1], alike)
        # A volume takes a row of panels, and a complex array two panels, so fewer arrays of data go beside
        # it.
        beside = list(alike.items())[: 1 if _is_volume(array) or np.iscomplexobj(array) else 2]
        for other, values in beside:
            panels += [] if other in shown else _of_array(f"{other} (data)", values, (), is_picture)
        panels += _of_array(name, array, labels, is_picture)
        shown.update(dict(beside))
    scalars: dict[str, float] = {}
    for name, entry in ((n, np.ravel(v)[0]) for n, v in result.variables.items() if np.size(v) == 1):
        parts = {f"real({name})": entry.real, f"imag({name})": entry.imag}
        scalars |= parts if np.iscomplexobj(entry) else {name: entry}
    if len(scalars) > 1 or not panels:
        panels.append(partial(_stems, "", drawable(np.array(list(scalars.values()))), list(scalars), {}))
    return panels


def _of_vector(name: str, array: np.ndarray, labels: Sequence[str], alike: Arrays) -> list[Panel]:
    if np.iscomplexobj(array):
        moduli = {other: np.abs(values) for other, values in alike.items()}
        return [*_of_vector(*_modulus(name, array), labels, moduli), partial(_phases, name, array)]
    form = _stems if labels or _is_sparse(array) or (array.size <= 20 and not alike) else _line
    return [partial(form, name, array, labels, alike)]


def _of_array(name: str, array: np.ndarray, labels: Sequence[str], is_picture: bool) -> list[Panel]:
    title, values = _modulus(name, array)
    if not _is_volume(array) and not np.iscomplexobj(array):
        return [partial(_image if is_picture else _heat_map, title, values, labels)]
    limits = np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0)
    keys: dict[str, Any] = {"": ...}
    if _is_volume(array):
        middles = [(*[slice(None)] * axis, size // 2) for axis, size in enumerate(array.shape)]
        keys = {
            f"[{', '.join([*':' * axis, str(key[-1]), *':' * (2 - axis)])}]": key
            for axis, key in enumerate(middles)
        }
    panels: list[Panel] = [partial(_greys, f"{title} {at}", values[key], limits) for at, key in keys.items()]
    if np.iscomplexobj(array):
        panels += [partial(_phase_map, f"{name} {at}", array[key], limits[1]) for at, key in keys.items()]
    return panels


def _modulus(name: str, array: np.ndarray) -> tuple[str, np.ndarray]:
    """A real array stays as it is."""
    return (f"|{name}|", np.abs(array)) if np.iscomplexobj(array) else (name, array)


def _is_volume(array: np.ndarray) -> bool:
    return array.ndim == 3 and min(array.shape) > MOST_CHANNELS


def _alike(shape: tuple[int, ...], data: Arrays) -> Arrays:
    """Up to two data arrays of this shape, masks only if there is nothing else. Complex ones give moduli."""
    fitting = {name: drawable(np.squeeze(array)) for name, array in data.items() if array.shape == shape}
    unmasked = {name: array for name, array in fitting.items() if not np.isin(array, (0, 1)).all()}
    return dict(_modulus(*named) for named in list((unmasked or fitting).items())[:2])


def _visible(array: np.ndarray) -> np.ndarray:
    """Smoothing leaves tiny values where a prox leaves zeros."""
    return np.flatnonzero(np.abs(array) > 1e-3 * np.nanmax(np.abs(array), initial=0.0))


def _is_sparse(array: np.ndarray) -> bool:
    visible = _visible(array)
    # A signal that rests at zero between long excursions is still a line.
    scattered = np.count_nonzero(np.diff(visible) > 1) + 1 >= visible.size / 5
    return bool(scattered) and visible.size <= min(array.size / 2, MOST_STEMS)


def _is_picture(array: np.ndarray, alike: Arrays) -> bool:
    in_range = np.mean((array > -0.05) & (array < 1.05)) > 0.95 and np.nanmax(array) > 0.2
    if array.ndim > 2:
        return bool(in_range) and array.shape[2:] == (3,)
    compact = min(array.shape) >= 16 if alike else 32 <= min(array.shape) >= max(array.shape) / 2
    return bool(in_range) and compact and (bool(alike) or int(np.count_nonzero(array)) > array.size / 2)


def _stems(name: str, array: np.ndarray, labels: Sequence[str], alike: Arrays, axes: Any) -> None:
    largest = np.argsort(-np.abs(array), kind="stable")[: np.count_nonzero(array)]
    if labels:
        chosen = np.arange(array.size) if array.size <= MOST_NAMES else largest[:MOST_NAMES]
        places = np.arange(len(chosen))
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.hlines(places, 0, array[chosen], linewidth=1.4)
        axes.scatter(array[chosen], places, s=22, c=["C0" if v else "0.7" for v in array[chosen]], zorder=3)
        axes.set_yticks(places, [plot_label(labels[i]) for i in chosen])
        axes.set_ylim(max(len(chosen), 1) - 0.5, -0.5)
    else:
        chosen = np.arange(array.size) if array.size <= 60 else _visible(array)
        axes.plot([0, array.size - 1], [0, 0], color="0.6", linewidth=0.8)
        for (other, values), colour in zip(alike.items(), DATA_COLOURS[::-1], strict=False):
            if _is_sparse(values):
                at = _visible(values)
                axes.plot(
                    at, values[at], "o", color=colour, fillstyle="none", label=f"{plot_label(other)} (data)"
                )
        axes.vlines(chosen, 0, array[chosen], linewidth=1.1)
        axes.plot(chosen, array[chosen], "C0o", markersize=3, label=plot_label(name))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(axes.lines) > 2:
            axes.legend()
    cut = f", the {len(chosen)} largest shown" if labels and len(chosen) < len(largest) else ""
    axes.set_title(f"{plot_label(name)}: {len(largest)} of {array.size} nonzero{cut}" if name else "")


def _line(name: str, array: np.ndarray, labels: Sequence[str], alike: Arrays, axes: Any) -> None:
    for (other, values), colour in zip(alike.items(), DATA_COLOURS, strict=False):
        axes.plot(values, color=colour, linewidth=0.8, label=f"{plot_label(other)} (data)")
    axes.plot(array, color="C0", linewidth=1.6, label=plot_label(name))
    axes.set_title(plot_label(name))
    if alike:
        axes.legend(loc="upper right", frameon=True)


def _image(name: str, array: np.ndarray, labels: Sequence[str], axes: Any) -> None:
    axes.imshow(np.clip(array, 0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set_title(plot_label(name, 40))
    axes.set_axis_off()


def _heat_map(name: str, array: np.ndarray, labels: Sequence[str], axes: Any) -> None:
    rows = array.reshape(len(array), -1)
    reach = np.nanmax(np.abs(rows), initial=0.0) or 1.0
    signed = np.nanmin(rows, initial=0.0) < -0.01 * reach
    colours = {"cmap": "RdBu_r", "vmin": -reach} if signed else {"cmap": "viridis", "vmin": 0}
    smoothing = "nearest" if max(rows.shape) <= 1000 else "antialiased"
    picture = axes.imshow(rows, aspect="auto", interpolation=smoothing, vmax=reach, **colours)
    axes.figure.colorbar(picture, ax=axes)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    if 0 < len(labels) <= MOST_NAMES:
        axes.set_yticks(range(len(labels)), map(plot_label, labels))
    axes.set_title(f"{plot_label(name, 40)}, {' × '.join(map(str, array.shape))}")


def _greys(name: str, array: np.ndarray, limits: tuple[float, float], axes: Any) -> None:
    picture = _mapped(name, array, axes, cmap="gray", vmin=limits[0], vmax=limits[1])
    axes.figure.colorbar(picture, ax=axes, shrink=0.7)


def _phase_map(name: str, array: np.ndarray, largest: float, axes: Any) -> None:
    strength = np.nan_to_num(np.minimum(np.abs(array) / (FAINT * largest), 1.0)).reshape(len(array), -1)
    colours = {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi, "alpha": strength}
    picture = _mapped(f"phase of {name}", np.angle(array), axes, **colours)
    bar = axes.figure.colorbar(picture, ax=axes, shrink=0.7)
    bar.set_ticks(list(PHASE_TICKS), labels=PHASE_TICKS.values())


def _mapped(name: str, array: np.ndarray, axes: Any, **colours: Any) -> Any:
    rows = array.reshape(len(array), -1)
    aspect = "equal" if max(rows.shape) <= 4 * min(rows.shape) else "auto"
    axes.set_title(plot_label(name.strip(), 40))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    # Averaging would take the phases on both sides of π to zero.
    return axes.imshow(rows, aspect=aspect, interpolation="nearest", **colours)


def _phases(name: str, array: np.ndarray, axes: Any) -> None:
    at = _visible(array)
    axes.plot([0, array.size - 1], [0, 0], color="0.6", linewidth=0.8)
    axes.plot(at, np.angle(array[at]), "C0o", markersize=3)
    axes.set(title=f"phase of {plot_label(name)}", ylim=(-3.4, 3.4))
    axes.set_yticks(list(PHASE_TICKS), PHASE_TICKS.values())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
