"""A photograph blurred by motion, of a length and tilt that are not known.

Equation: y = x averaged along a straight streak of `length` pixels, turned by `tilt` degrees anticlockwise from the
horizontal. x has a first-difference prior. The streak, the prior's scale and the noise level are all inferred. The
photograph is first rid of the jumps between its opposite edges (Moisan's periodic component), so that the FFT applies.
File: an image that Matplotlib reads. Colours are averaged.
Settings: `shortest` and `longest` streak, in pixels; the `steepest` tilt; or a known `length` or `tilt`.
Reference: `clock_motion.png` of scikit-image, by S. van der Walt (public domain). No length is published. The evidence
peaks at 37.0 pixels and 2.0°, where the clock comes out round. With tilt=0 it peaks at half that length, which leaves a
double image.
Ghosts remain beside the clock, one streak apart. Along a streak of L pixels, y[i] - y[i-1] = (x[i] - x[i-L]) / L. So
the data fix a pixel only against the one L before it, and a systematic error of one grey level in that step puts 37
levels into x, and again in every later period. This 8-bit file comes with no tone curve and no record of the camera's
path, so it cannot be modelled that well. `Adaptive` with an unknown boundary, a gamma of 2.2, and a streak of free
shape fitted to the picture each leave ghosts too. The std holds only for the stated model, and does not cover them.
`check` says so.
With no file, a test image is blurred over 14.5 pixels at 3°. Its sharp edges are unlike a draw from the prior, so
`check` finds correlated residuals there too, and the tilt is off by about 3 stds.
"""

import numpy as np
from matplotlib.image import imread
from scipy import fft, stats

import bayesinv as bi

SAMPLING = {"draws": 25}


def build(
    path: str | None = None,
    shortest: float = 5,
    longest: float = 60,
    steepest: float = 6,
    length: float | None = None,
    tilt: float | None = None,
) -> bi.Problem:
    truth = None
    if path is None:
        truth = bi.gallery.deblurring(96).truth
        picture = bi.operators.Convolution(streak(14.5, 3), truth.shape, "periodic") @ truth
        picture += 0.005 * np.random.default_rng(0).standard_normal(truth.shape)
    else:
        picture = _periodic(np.atleast_3d(imread(path))[..., :3].mean(axis=2, dtype=float))
    rows, columns = picture.shape
    grid = bi.Grid.uniform(0, rows, rows, name="row") * bi.Grid.uniform(0, columns, columns, name="column")
    forward = bi.operators.Parametric(
        lambda length, tilt: bi.operators.Convolution(streak(length, tilt), grid, "periodic"),
        length=stats.uniform(shortest, longest - shortest) if length is None else length,
        tilt=stats.uniform(-steepest, 2 * steepest) if tilt is None else tilt,
    )
    return bi.Problem(forward, picture, prior=bi.priors.Smooth(order=1), truth=truth, labels={"x": "brightness"})


def streak(length: float, tilt: float) -> np.ndarray:
    """The streak's weights, from points along it that are shared linearly between the pixels around them."""
    along, reach = length * (np.arange(512) - 255.5) / 512, int(length / 2) + 1
    down, across = (
        np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] - slope * along), 0)
        for slope in (-np.sin(np.radians(tilt)), np.cos(np.radians(tilt)))
    )
    return down @ across.T / len(along)


def _periodic(picture: np.ndarray) -> np.ndarray:
    """The picture less the smoothest field that has the same jumps between opposite edges."""
    jumps = np.zeros(picture.shape)
    for edges, values in ((jumps, picture), (jumps.T, picture.T)):
        edges[[0, -1]] += values[[0, -1]] - values[[-1, 0]]
    curvature = np.add.outer(*(4 * np.sin(np.pi * fft.fftfreq(n)) ** 2 for n in picture.shape))
    return picture - fft.ifft2(fft.fft2(jumps) / np.where(curvature, curvature, np.inf)).real
