"""Lets independent computations share passes over the rows.

A computation is written as a generator that yields a request and receives the answer. `lockstep` runs several
side by side, and answers all their pending requests with one call.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, TypeVar

Request = TypeVar("Request")
Answer = TypeVar("Answer")
Result = TypeVar("Result")

MOST_TASKS = 32  # fits at a time, where there may be hundreds; each can come to hold a Hessian of its own


def lockstep(
    tasks: Sequence[Generator[Request, Answer, Result]], answer: Callable[[Mapping[int, Request]], Sequence[Answer]]
) -> list[Result]:
    """`answer` gets the requests by task index, and returns their answers in that order."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while answers:
        requests = {}
        for index, received in answers.items():
            try:
                requests[index] = tasks[index].send(received)
            except StopIteration as finished:
                results[index] = finished.value
        answers = dict(zip(requests, answer(requests), strict=True)) if requests else {}
    return [results[index] for index in range(len(tasks))]
