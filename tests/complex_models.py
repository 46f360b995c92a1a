"""What the tests of complex values share."""

import warnings

import numpy as np

import vsmodel


def noise(*shape, seed=0):
    real, imaginary = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return real + 1j * imaginary


def declared(text, data):
    return "".join(f"data {name}\n" for name in data) + text


def solve(text, data, **options):
    """Any warning is an error, NumPy's about a dropped imaginary part among them."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return vsmodel.solve(declared(text, data), data, **options)


def coil_maps(count, size):
    """Smooth sensitivities around the image, whose squared moduli add up to one."""
    down, across = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    places = 1.5 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / (across + 1j * down - places[:, None, None])
    return maps / np.linalg.norm(maps, axis=0)
