"""Any frame by a plain shift register, and what follows from trying all its messages.

Like `reference`, it shares nothing with the library.
"""

from dataclasses import dataclass

import numpy as np

from . import reference


@dataclass(frozen=True)
class Frame:
    generators: str
    constraint_length: int
    termination: str = "tail-biting"
    feedback: str | None = None
    invert: str | None = None
    puncture: str | None = None

    @property
    def options(self):
        return {name: value for name, value in vars(self).items() if name != "generators"}

    @property
    def memory(self):
        return self.constraint_length - 1

    def run(self, bits, cells):
        """What is sent from these first cells, the newest on the left; and the last cells."""
        taps = reference.taps(self.generators, self.constraint_length)
        back = reference.taps(self.feedback or "0", self.constraint_length)[0, 1:]
        flips, outputs = np.array(list(self.invert or "0"), int), []
        for step in range(bits.shape[1] + self.memory * (self.termination == "zero-tail")):
            fed = (bits[:, step] + cells @ back) % 2 if step < bits.shape[1] else 0 * bits[:, 0]
            window = np.column_stack([fed, cells])
            outputs.append(window @ taps.T % 2 ^ flips)
            cells = window[:, :-1]
        coded = np.hstack(outputs)
        return coded[
            :, np.resize(np.array(list(self.puncture or "1")), coded.shape[1]) == "1"
        ], cells

    def codewords(self, length):
        """`[start, message, N]`, or None where some message has no one tail-biting start."""
        messages, starts = reference.all_messages(length), reference.all_messages(self.memory)
        runs = [self.run(messages, np.tile(start, (len(messages), 1))) for start in starts]
        coded, ends = (np.array(part) for part in zip(*runs, strict=True))
        if self.termination != "tail-biting":
            return coded if self.termination == "open" else coded[:1]
        closes = (ends == starts[:, None]).all(axis=2)
        if (closes.sum(axis=0) != 1).any():
            return None
        return coded[closes.argmax(axis=0), np.arange(len(messages))][None]

    def gaps(self, llrs, length):
        """Both kinds of soft output of one unpunctured block, by a pass each way for each start."""
        taps, states = reference.taps(self.generators, self.constraint_length), 1 << self.memory
        windows = reference.all_messages(self.constraint_length)
        outputs = windows @ taps.T % 2 ^ np.array(list(self.invert or "0"), int)
        back = reference.taps(self.feedback or f"{states:o}", self.constraint_length)[0]
        asked = np.column_stack([windows @ back % 2, outputs]).T == 1
        costs = reference.metric(np.reshape(llrs, (-1, 1, len(taps))), outputs)
        pinned, level = np.where(np.eye(states), 0, np.inf), np.zeros((1, states))
        ahead, behind = {
            "tail-biting": (pinned, pinned),
            "zero-tail": (pinned[:1], pinned[:1]),
            "truncated": (pinned[:1], level),
            "open": (level, level),
        }[self.termination]
        forward, gaps = [], []
        for cost in costs:
            forward.append(np.repeat(ahead, 2, axis=1) + cost)
            ahead = np.minimum(forward[-1][:, :states], forward[-1][:, states:])
        for cost, entering in zip(costs[::-1], forward[::-1], strict=True):
            through = (entering + np.tile(behind, 2)).min(axis=0)
            gaps.append(gap(through, asked))
            behind = (np.tile(behind, 2) + cost).reshape(len(behind), states, 2).min(axis=2)
        gaps = np.array(gaps[::-1])
        return gaps[:length, 0], gaps[:, 1:].ravel()


def gap(metrics, is_one):
    """The least of `metrics[..., word]` with a 1 in `is_one[bit, word]`, minus the least with 0."""
    metrics = metrics[..., None, :]
    ones, zeros = (np.where(side, metrics, np.inf).min(axis=-1) for side in (is_one, ~is_one))
    return ones - zeros


def random_frame(rng, termination, most_memory=4):
    length, n = int(rng.integers(2, most_memory + 2)), int(rng.choice([2, 2, 3, 4, 7]))
    numbers = rng.integers(1, 1 << length, n) | (1 | 1 << length - 1) * (rng.random() < 0.4)
    feedback = f"{rng.integers(1 << length - 1, 1 << length):o}"
    invert, puncture = ("".join(rng.choice(["0", "1"], size)) for size in (n, 5))
    chosen = [
        value if rng.random() < 0.5 else None for value in (feedback, invert, "11" + puncture)
    ]
    return Frame(",".join(f"{number:o}" for number in numbers), length, termination, *chosen)


def lengths_for(preset_options):
    """The options that a preset leaves to its user."""
    if "block_length" in preset_options:
        return {}
    return {"block_length": 120} | (
        {"coded_length": 288} if "rate_matching" in preset_options else {}
    )
