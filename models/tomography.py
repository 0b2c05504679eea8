"""X-ray tomography: one slice of a specimen from parallel-beam projections.

Equation: -ln((data - dark) / (white - dark)) = ∫ μ dl along each ray. μ has the `Adaptive` prior, which keeps
edges, and the noise level is inferred. Lengths are in detector pixels. All of the specimen must lie within the field.
File: HDF5 in the Data Exchange layout: `exchange/data` (angle, row, pixel), `data_dark`, `data_white`, and `theta` in
degrees. Pixels that received no light are left out.
Settings: `cells` along each side; the `field`, which is that side in pixels; `center`, the pixel on the axis of
rotation (left out, it is found from each view's centre of mass); and the detector's `row`.
Reference: a tooth, measured at Argonne and published with TomoPy. Its axis is at pixel 296, and the noise in air is
0.008. The draws take 40 s of one core at 128 cells, and time grows as the square of `cells`; the comparison takes
longer, so consider `--no-compare`. The residuals are correlated, and the std, which takes the noise to be white, omits
that.
"""

import h5py
import numpy as np

import bayesinv as bi

SAMPLING = {"draws": 8}  # 32 draws give each std to 12%


def build(
    path: str | None = None, cells: int = 128, field: float = 448, center: float | None = None, row: int = 0
) -> bi.Problem:
    angles, views = _discs() if path is None else _read(path, row)
    center = _axis(angles, views) if center is None else center
    width = max(1, int(np.ceil(field / cells)))  # pixels are binned until they are as wide as a cell
    bins = views.shape[1] // width
    views = views[:, : bins * width].reshape(len(angles), bins, width).mean(axis=2)
    detector = bi.Grid.uniform(-0.5 - center, bins * width - 0.5 - center, bins, name="offset")
    y, x = (bi.Grid.uniform(-field / 2, field / 2, cells, name=f"{name} (pixels)") for name in "yx")
    return bi.Problem(
        bi.operators.Radon(angles, y * x, detector, degrees=True),
        views,
        prior=bi.priors.Adaptive(),
        labels={"x": "μ (1/pixel)", "data": "-ln transmission"},
    )


def _read(path: str, row: int) -> tuple[np.ndarray, np.ndarray]:
    with h5py.File(path, "r") as file:
        data, dark, white = (file[f"exchange/{name}"][:, row] * 1.0 for name in ("data", "data_dark", "data_white"))
        angles = file["exchange/theta"][:]
    return angles, -np.ma.log((data - dark.mean(axis=0)) / np.ma.asarray(white.mean(axis=0) - dark.mean(axis=0)))


def _axis(angles: np.ndarray, views: np.ndarray) -> float:
    """The centre of mass circles the axis, so its shadow is the axis plus a sinusoid."""
    shadows, turn = np.ma.filled(views, 0), np.radians(angles)
    middles = shadows @ np.arange(views.shape[1]) / shadows.sum(axis=1)
    return np.linalg.lstsq(np.column_stack([turn**0, np.cos(turn), np.sin(turn)]), middles)[0][0]


def _discs() -> tuple[np.ndarray, np.ndarray]:
    """Exact chords through a disc of μ = 0.005 with a hole and a denser inclusion, about an axis at pixel 300."""
    angles, offsets = np.arange(0.0, 180, 2), np.arange(640) - 300.0
    turn, views = np.radians(angles)[:, None], 0.008 * np.random.default_rng(0).standard_normal((90, 640))
    for mu, radius, y, x in [(0.005, 170, 0, 0), (-0.005, 40, -60, 50), (0.003, 55, 70, -40)]:
        distance = offsets - x * np.cos(turn) + y * np.sin(turn)
        views += 2 * mu * np.sqrt(np.maximum(radius**2 - distance**2, 0))
    return angles, views
