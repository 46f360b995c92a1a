"""Solves the gallery's models and draws the pictures of docs/gallery.md. Needs the `dev` extra."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from skimage.transform import iradon

import vsmodel

EXAMPLES = Path(__file__).parents[1]
IMAGES = EXAMPLES.parent / "docs" / "images"


def solve(name: str, *wanted: str, **params: float) -> list[np.ndarray]:
    """Any of a model's data, variables or expressions, at its solution."""
    path = EXAMPLES / f"{name}.vsm"
    # Model text looks for its files in the working directory.
    text = path.read_text(encoding="utf-8").replace('load("', f'load("{path.parent.as_posix()}/')
    reports = "".join(f"report shown_{i} = {expression}\n" for i, expression in enumerate(wanted))
    result = vsmodel.solve(text + reports, params=params)
    return [result[f"shown_{i}"] for i in range(len(wanted))]


def save(figure: Figure, name: str) -> None:
    path = IMAGES / name
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 88} if path.suffix == ".jpg" else None)
    if path.suffix == ".png":
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def side_by_side(model: str, shown: dict[str, str], height: float = 3.1, limit: float = 0.0) -> None:
    """Pictures in [0, 1], or with `limit` heat maps from -limit to limit."""
    figure = Figure((8.2, height), layout="constrained")
    arrays = solve(model, *shown.values())
    for panel, title, array in zip(figure.subplots(1, len(shown)), shown, arrays, strict=True):
        if limit:
            panel.imshow(array, cmap="RdBu_r", vmin=-limit, vmax=limit)
        else:
            panel.imshow(np.clip(array, 0, 1), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title)
        panel.set_axis_off()
    save(figure, f"{Path(model).name}.{'png' if limit else 'jpg'}")


def line_through(t: np.ndarray, points: np.ndarray, line: np.ndarray, name: str) -> None:
    figure = Figure((8.2, 2.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(t, points, ".", color="0.6", label="Data")
    panel.plot(t, line, color="C3", label="Fit")
    panel.legend(loc="upper right", ncols=2)
    save(figure, name)


def spectra() -> None:
    (found,) = solve("gallery/sparse_nmf", "spectra")
    figure = Figure((8.2, 2.4), layout="constrained")
    panel = figure.subplots()
    panel.plot(np.load(EXAMPLES / "data" / "mixtures.npz")["spectra"].T, ".", color="0.6")
    panel.plot(found.T)
    panel.set_title("Learned spectra (lines) and true ones (dots)")
    save(figure, "sparse_nmf.png")


def with_errors(name: str, truth: np.ndarray, images: dict[str, np.ndarray]) -> None:
    figure = Figure((8.2, 5.7), layout="constrained")
    for (above, below), (title, image) in zip(figure.subplots(2, 3).T, images.items(), strict=True):
        for panel, shown, text in ((above, image, title), (below, 20 * abs(image - truth), "Error × 20")):
            panel.imshow(shown, cmap="gray", vmin=0, vmax=1)
            panel.set_title(text)
            panel.set_axis_off()
    save(figure, name)


def mri() -> None:
    truth, zero_filled, mcp = solve("gallery/mri", "truth", "abs(zero_filled)", "abs(u)")
    (l1,) = solve("gallery/mri", "abs(u)", lam=0.003, gamma=1e9)
    with_errors("mri.jpg", truth, {"Zero-filled": zero_filled, "l1": l1, "MCP": mcp})


def tomography() -> None:
    truth, sinogram, angles, mcp = solve("gallery/tomography", "clean", "sinogram", "angles", "u")
    (l1,) = solve("gallery/tomography", "u", lam=0.03, gamma=1e9)
    classical = iradon(sinogram, angles, len(truth), circle=False)
    with_errors("tomography.jpg", truth, {"Filtered back-projection": classical, "l1": l1, "MCP": mcp})


def main() -> None:
    side_by_side("denoise", {"Original": "clean", "Noisy": "noisy", "Denoised": "u"})
    side_by_side("gallery/deblurring", {"Original": "clean", "Blurred": "blurred", "Deblurred": "u"})
    side_by_side("gallery/inpainting", {"Original": "clean", "Half the pixels": "damaged", "Inpainted": "u"})
    side_by_side("gallery/colour_denoising", {"Original": "clean", "Noisy": "noisy", "Denoised": "u"})
    side_by_side("gallery/robust_pca", {"M": "M", "L, of rank 3": "L", "S, sparse": "S"}, height=2.4, limit=8)
    observed, level = solve("gallery/change_points", "observed", "level")
    line_through(np.arange(level.size), observed, level, "change_points.png")
    line_through(*solve("gallery/curve_fitting", "t", "y", "curve"), "curve_fitting.png")
    spectra()
    mri()
    tomography()
    blind = {"Blurred": "blurred", "Page found": "u", "Blur found": "k / max(k)"}
    side_by_side("gallery/blind_deconvolution", blind, height=2.4)


if __name__ == "__main__":
    main()
