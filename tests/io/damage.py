import numpy as np


def damaged(data, count=5):
    """Cut, or with bytes changed, taken out or put in. Many places are near the start."""
    rng = np.random.default_rng(len(data))
    for place in (len(data) * rng.random(count) ** 3).astype(int):
        head, tail = data[:place], data[place + 4 :]
        yield from (head, head + b"\xff\xff\xff\x7f" + tail, head + tail, head + b"99999999" + tail)
