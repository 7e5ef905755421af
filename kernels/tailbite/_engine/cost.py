"""What a block costs to decode, for callers that share threads among batches."""

from typing import NamedTuple

from .._coding.plan import Plan

# Up to about a second of work, and as a rule a few milliseconds.
_LONG_WORK = 1 << 32


class Cost(NamedTuple):
    """Of one block, in units of which a (96,48) block takes 3,072."""

    usual: int
    worst: int  # whatever its values
    # The paper's methods search for as long as it takes, which may be well beyond `worst`.
    is_bounded: bool


def cost_of(plan: Plan) -> Cost:
    """A unit is one state at one step of one pass."""
    scheme = plan.scheme
    usual = max(plan.table_size * max(plan.starts // 64, 1), 32 * plan.received, 1024)
    if scheme.list_size > 1 or scheme.margin:
        usual += 8 * plan.table_size + 32 * scheme.list_size * plan.steps
    if scheme.soft:
        usual += (2 + plan.starts) * plan.table_size * (1 + (scheme.soft == "coded"))
    return Cost(usual, plan.worst_work, scheme.method == "auto" or not scheme.bites)


def may_take_long(plan: Plan, blocks: int) -> bool:
    """Whether a user could notice the wait for one kernel call on so many blocks."""
    return blocks * plan.worst_work > _LONG_WORK >> 4 * (plan.scheme.method != "auto")
