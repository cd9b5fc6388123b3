"""Plane transforms as 3 by 3 matrices that act on columns (x, y, 1)."""

import numpy as np

from sipmark.arrays import Floats

# How much more a view may squeeze one way than the other: as from about 70 degrees aside.
_MOST_DISTORTION = 3


def transformed(matrix: Floats, points: Floats) -> Floats:
    """Where the matrix takes these points, which have x and y along their last axis."""
    moved = points @ matrix[:, :2].T + matrix[:, 2]
    projected: Floats = moved[..., :2] / moved[..., 2:]
    return projected


def scaling(factor: float, x: float = 0, y: float = 0) -> Floats:
    """Scale about the origin, then move by (x, y)."""
    return np.array([[factor, 0, x], [0, factor, y], [0, 0, 1]], float)


def scale_at(matrix: Floats, point: Floats) -> float:
    """How much the matrix magnifies lengths about this point."""
    depth = matrix[2, :2] @ point + matrix[2, 2]
    return float(np.sqrt(abs(np.linalg.det(matrix) / depth**3)))


def is_plausible_view(matrix: Floats, points: Floats) -> bool:
    """Whether a camera could give this matrix. One that crushes the page makes any words agree."""
    depths = points @ matrix[2, :2] + matrix[2, 2]
    middle = points.mean(axis=0)
    slopes = matrix[:2, :2] - np.outer(transformed(matrix, middle), matrix[2, :2])
    even = (abs(depths / depths.mean() - 1) < 0.6).all()
    return bool(even and np.linalg.cond(slopes) < _MOST_DISTORTION)


def similarity(sources: Floats, targets: Floats, *, mirrored: bool) -> Floats:
    """The rotation, scaling and shift that best take (n, 2) sources to (n, 2) targets.

    With points as complex numbers, rotation and scaling are one factor, found by least squares.
    """
    flip = -1 if mirrored else 1
    old, new = sources @ np.array([1, flip * 1j]), targets @ np.array([1, 1j])
    spread = old - old.mean()
    turn = np.vdot(spread, new) / (np.vdot(spread, spread) + 1e-12)
    shift = new.mean() - turn * old.mean()
    return np.array(
        [
            [turn.real, -flip * turn.imag, shift.real],
            [turn.imag, flip * turn.real, shift.imag],
            [0, 0, 1],
        ]
    )


def refitted(matrix: Floats, sources: Floats, targets: Floats, *, perspective: bool) -> Floats:
    """Correct the matrix so that it takes (n, 2) sources closer to (n, 2) targets.

    The correction is a linear least-squares fit in normalised coordinates: affine, or a homography
    with `perspective`. It is damped, so what the points do not determine stays as it was.
    """
    centre = sources.mean(axis=0)
    frame = scaling(float(abs(sources - centre).max()) + 1e-9, *centre)
    to_unit = np.linalg.inv(frame)
    old = transformed(to_unit, sources)
    new = transformed(to_unit @ np.linalg.inv(matrix), targets)
    terms = np.zeros((len(old), 2, 8))
    terms[:, 0, :2] = terms[:, 1, 3:5] = old
    terms[:, 0, 2] = terms[:, 1, 5] = 1
    if perspective:
        terms[:, :, 6:] = -new[:, :, None] * old[:, None, :]
    rows = terms.reshape(-1, 8)
    change = np.linalg.solve(rows.T @ rows + 1e-4 * np.eye(8), rows.T @ (new - old).ravel())
    corrected: Floats = matrix @ frame @ (np.eye(3) + np.append(change, 0).reshape(3, 3)) @ to_unit
    return corrected
