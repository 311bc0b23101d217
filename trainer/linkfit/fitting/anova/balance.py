"""Resamples the rows of a binary response, for `balance_classes`."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Vector
from linkfit.columns.roles import response_of, uniform
from linkfit.data.chunk import Chunk
from linkfit.fitting.training import Training
from linkfit.parameters import ANOVAParams
from linkfit_scorer.errors import ParameterError


def balanced(params: ANOVAParams, training: Training) -> Training:
    y = training.roles.y
    classes = training.classes
    if not classes or len(params.class_sampling_factors or classes) != len(classes):
        raise ParameterError(
            "balance_classes needs a response with two classes, and a sampling factor for each or none."
        )
    chunks = training.rows.chunks
    counts = chunks.sum(lambda chunk: np.bincount(response_of(chunk, y, classes).astype(int), minlength=2))
    copies = np.array(params.class_sampling_factors or counts.max() / counts)
    copies *= min(1.0, params.max_after_balance_size * counts.sum() / (copies @ counts))
    resampled = chunks.map(partial(_resampled, y=y, classes=classes, copies=copies, seed=training.seed))
    return replace(training, rows=training.rows.resampled(resampled))


def _resampled(chunk: Chunk, y: str, classes: tuple[str, ...], copies: Vector, seed: int) -> Chunk:
    """A class's mean number of copies is rounded up or down at random, for each row."""
    by_row = copies[response_of(chunk, y, classes).astype(int)] + uniform(chunk.row_positions(), seed)
    return chunk.take(np.repeat(np.arange(chunk.count), by_row.astype(int)))
