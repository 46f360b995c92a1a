"""Writes the data files beside this script. Needs scikit-image and scikit-learn."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data
from sklearn.datasets import load_diabetes

HERE = Path(__file__).parent


def save_table(name: str, columns: dict[str, np.ndarray], digits: int = 6) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(HERE / name, table, fmt=f"%.{digits}g", delimiter=",", header=",".join(columns), comments="")


def save_square(name: str, pixels: np.ndarray, size: int, mode: str) -> None:
    """The central square of a photograph, scaled down."""
    side = min(pixels.shape[:2])
    top, left = ((length - side) // 2 for length in pixels.shape[:2])
    square = Image.fromarray(pixels[top : top + side, left : left + side]).convert(mode)
    square.resize((size, size), Image.Resampling.LANCZOS).save(HERE / name, optimize=True)


def sparse_signal() -> None:
    # C is the first draw, so a model gets the same matrix from randn(128, 512, seed = 0).
    rng = np.random.default_rng(0)
    C = rng.standard_normal((128, 512))
    C /= np.linalg.norm(C, axis=0)
    x = np.zeros(512)
    x[rng.choice(512, 15, replace=False)] = rng.standard_normal(15)
    save_table("sparse_signal.csv", {"x": x}, digits=17)
    save_table("measurements.csv", {"b": C @ x + np.sqrt(1e-3) * rng.standard_normal(128)}, digits=17)


def diabetes() -> None:
    study = load_diabetes(scaled=False)
    columns = dict(zip(study.feature_names, study.data.T, strict=True))
    save_table("diabetes.csv", columns | {"progression": study.target})


def steps() -> None:
    level = np.repeat([0.0, 2.0, 0.8, -1.0, 1.5, 0.5], [70, 50, 90, 40, 80, 70])
    noise = 0.3 * np.random.default_rng(0).standard_normal(level.size)
    save_table("steps.csv", {"level": level, "observed": level + noise})


def oscillation() -> None:
    rng = np.random.default_rng(0)
    t = np.linspace(0, 10, 200)
    y = 2 * np.exp(-0.3 * t) * np.cos(2.5 * t + 0.5) + 0.05 * rng.standard_normal(t.size)
    y[rng.choice(t.size, 15, replace=False)] += rng.uniform(1, 3, 15)
    save_table("oscillation.csv", {"t": t, "y": y})


def mixtures() -> None:
    """Sparse mixtures of four bumps, complete and with 40% of the entries removed."""
    rng = np.random.default_rng(0)
    spectra = np.exp(-(((np.arange(50) - np.array([[8], [19], [30], [42]])) / 4) ** 2))
    amounts = rng.uniform(0.5, 2, (60, 4)) * (rng.random((60, 4)) < 0.5)
    complete = amounts @ spectra
    observed = complete + 0.02 * rng.standard_normal(complete.shape)
    observed[rng.random(complete.shape) < 0.4] = np.nan
    np.savez_compressed(HERE / "mixtures.npz", observed=observed, complete=complete, spectra=spectra)


def houses() -> None:
    """Invented sales with two text columns and gaps. The last three columns have no bearing on the price."""
    rng, count = np.random.default_rng(0), 208
    premiums = {"centre": 0, "harbour": 60, "hills": 0, "outskirts": -45}
    columns = {
        "district": rng.choice(list(premiums), count),
        "area": rng.integers(40, 180, count),
        "age": rng.integers(0, 90, count),
        "heating": rng.choice(["gas", "heat pump", "oil"], count),
        "floor": rng.integers(0, 6, count),
        "windows": rng.integers(3, 15, count),
    }
    price = 120 + 2.4 * columns["area"] - 0.8 * columns["age"] + [premiums[d] for d in columns["district"]]
    cells = np.column_stack([*columns.values(), np.round(price + 15 * rng.standard_normal(count), 1)])
    cells[:, [2, 3]] = np.where(rng.random((count, 2)) < 0.08, "", cells[:, [2, 3]])
    names = [*columns, "price"]
    for file, rows in {"houses.csv": cells[:200], "houses_new.csv": cells[200:, :-1]}.items():
        header = ",".join(names[: rows.shape[1]])
        np.savetxt(HERE / file, rows, fmt="%s", delimiter=",", header=header, comments="")


def mri_scan() -> None:
    """Four coils see the Shepp-Logan head under a smooth phase, and sample a quarter of k-space."""
    rng, (down, across) = np.random.default_rng(0), np.mgrid[-1:1:128j, -1:1:128j]
    head = data.shepp_logan_phantom()[8:-8:3, 8:-8:3]
    truth = head * np.exp(0.5j * (down + across**2))
    coils = 1 / (
        across + 1j * down - 1.5 * np.exp(0.5j * np.pi * np.arange(4) + 0.25j * np.pi)[:, None, None]
    )
    # Rounded, so that the file compresses.
    coils = np.round(256 * coils / np.linalg.norm(coils, axis=0)) / 256
    density = 0.16 + np.exp(-(down**2 + across**2) / 0.35**2)
    mask = np.fft.ifftshift(rng.random(density.shape) < density)
    noise = 0.01 * rng.standard_normal((*coils.shape, 2)) @ [1, 1j]
    kspace = mask * np.round(4096 * (np.fft.fft2(coils * truth, norm="ortho") + noise)) / 4096
    arrays = {"kspace": kspace.astype(np.complex64), "coils": coils.astype(np.complex64)}
    np.savez_compressed(HERE / "mri.npz", **arrays, truth=head.astype(np.float32))


def page() -> None:
    sheet = Image.new("L", (128, 96), 255)
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "1"
    words = "Neither the\npage nor the\nblur is known\n0123456789"
    pen.multiline_text((8, 4), words, font=ImageFont.load_default(18), fill=0, spacing=4)
    sheet.save(HERE / "page.png", optimize=True)


def phantom() -> None:
    pixels = np.rint(255 * data.shepp_logan_phantom()[2::4, 2::4]).astype(np.uint8)
    Image.fromarray(pixels).save(HERE / "phantom_100.png", optimize=True)


def main() -> None:
    for write in (sparse_signal, diabetes, steps, oscillation, mixtures, houses, mri_scan, page, phantom):
        write()
    Image.fromarray(data.camera()).save(HERE / "camera.png", optimize=True)
    for name, pixels in {
        "camera": data.camera(),
        "astronaut": data.astronaut(),
        "cat": data.chelsea(),
    }.items():
        save_square(f"{name}_256.png", pixels, 256, "L")
    save_square("coffee_128.png", data.coffee(), 128, "RGB")


if __name__ == "__main__":
    main()
