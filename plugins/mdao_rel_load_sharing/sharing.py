"""Sharing rules: the fraction of the load on each member, for rows of working members."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import mdao_rel as mr
from mdao_rel_load_sharing.checks import Array, Mask


def in_proportion(working: Mask, weights: Array) -> Array:
    carried = working * weights
    return carried / np.maximum(carried.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def to_neighbours(working: Mask, weights: Array, *, is_ring: bool) -> Array:
    """Half of a failed member's own share goes to the nearest survivor on each side."""
    count = working.shape[1]
    places = np.arange(count)
    left = np.maximum.accumulate(np.where(working, places, -1), axis=1)
    right = np.minimum.accumulate(np.where(working, places, count)[:, ::-1], axis=1)[:, ::-1]
    past_left, past_right = (left[:, -1:], right[:, :1]) if is_ring else (right, left)
    shares, rows = np.zeros(working.shape), np.arange(len(working))[:, None]
    for heirs in (np.where(left < 0, past_left, left), np.where(right == count, past_right, right)):
        np.add.at(shares, (rows, heirs % count), weights / weights.sum() / 2)
    return shares * working


def by_function(working: Mask, function: Callable[[Mask], ArrayLike]) -> Array:
    patterns, pattern_of = np.unique(working, axis=0, return_inverse=True)
    shares = np.zeros(patterns.shape)
    for row in np.flatnonzero(patterns.any(axis=1)):
        given = np.asarray(function(patterns[row].copy()), dtype=float)
        if given.shape != patterns[row].shape or not np.all((given >= 0) & (given < np.inf)):
            raise mr.InputError(
                f"The sharing function must return a fraction of 0 or more for each of the "
                f"{working.shape[1]} members. For working={patterns[row].tolist()} it returned "
                f"{given.tolist()}."
            )
        if given[~patterns[row]].any():
            raise mr.InputError(
                f"The sharing function puts load on a failed member: {given.tolist()} for "
                f"working={patterns[row].tolist()}. Give failed members 0."
            )
        shares[row] = given
    return shares[pattern_of.ravel()]
