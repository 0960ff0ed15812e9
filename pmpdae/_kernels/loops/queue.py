"""Times that are to be taken in order: those of the readings, or of the events."""

import math

from pmpdae._kernels.linear.memory import empty_indices, zeros
from pmpdae._kernels.linking import (
    Indices,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    struct,
)


@struct
class Queue:
    times: Vector  # from t0, as they were given. NaN is left out of the order
    order: Indices
    count: int
    done: int
    upcoming: float  # infinite when none is left


_blank_queue = blank(Queue)


@allocating_kernel
def new_queue(size: int) -> Queue:
    queue = _blank_queue()
    if size:
        queue.times = zeros(size)
        queue.order = empty_indices(size)
    return queue


@kernel
def arrange(queue: Queue) -> None:
    """Shell's sort, which is quick on times in order, and keeps equal ones as they came."""
    times = queue.times
    order = queue.order
    count = 0
    is_sorted = True
    for index in range(times.size):
        if not math.isnan(times[index]):
            is_sorted &= count == 0 or times[order[count - 1]] <= times[index]
            order[count] = index
            count += 1

    gap = 1 if is_sorted else count
    while gap > 1:
        gap = max(1, gap * 5 // 11)  # Gonnet and Baeza-Yates's sequence
        for k in range(gap, count):
            index = order[k]
            j = k
            while j >= gap and (times[order[j - gap]], order[j - gap]) > (times[index], index):
                order[j] = order[j - gap]
                j -= gap
            order[j] = index

    queue.count = count
    queue.done = 0
    queue.upcoming = times[order[0]] if count else math.inf


@inline_kernel
def is_empty(queue: Queue) -> bool:
    return queue.done == queue.count


@inline_kernel
def peek(queue: Queue) -> int:
    """The index of the upcoming time."""
    return queue.order[queue.done]


@inline_kernel
def pop(queue: Queue) -> int:
    """The index of the upcoming time, which then is done with."""
    index = peek(queue)
    queue.done += 1
    queue.upcoming = math.inf if is_empty(queue) else queue.times[peek(queue)]
    return index


@inline_kernel
def last_time(queue: Queue) -> float:
    return queue.times[queue.order[queue.count - 1]] if queue.count else 0.0
