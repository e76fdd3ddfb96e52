"""Put a search's answer, and what may be claimed of it, into a `Result`."""

import math

from torchcbo.driver.answer import choose
from torchcbo.driver.check import Verdict
from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.result import Result
from torchcbo.driver.search import Search

_DOUBTS = {
    Verdict.UNDER_WAY: "But the search stopped before its best point was checked.",
    Verdict.SLOPE: "But the objective is better beside x. It may be unbounded; if not, raise scale "
    "or sigma, or use AdaptiveCBO.",
    Verdict.UNCONFIRMED: "But new runs from beside x don't come back to it, so it need not be a "
    "minimum.",
    Verdict.STUCK: "But the search can't move near x, as on a kink, a plateau or in a very narrow "
    "valley, so x need not be a minimum. If the objective has a penalty, give its constraint to "
    "Terms instead.",
    Verdict.RUNAWAY: "But some unknowns have run far off along a valley in which the objective "
    "barely changes, so there may be no minimum that way. Give bounds, or another init.",
}


def report(search: Search, stop: Stop) -> Result:
    context, sample = search.context, search.final_sample
    run, state, tally = context.run, context.state, context.run.tally
    answer, verdict = choose(run, state, sample), state.verdict(run)
    if verdict is Verdict.MINIMUM and sample and sample.is_on_slope(run):
        verdict = Verdict.SLOPE
        stop = Stop(Ending.STAGNATED, stop.reason) if stop.ending is Ending.CONVERGED else stop

    success, remark = False, ""
    if tally.steps and not answer.violation <= tally.tolerance and tally.columns is not None:
        remark = (
            f"No feasible point was found: at the least violating one, "
            f"{tally.columns.name(tally.worst)} misses by {tally.best_violation:.3g}, and the "
            f"tolerance is {tally.tolerance:g}. The constraints may contradict each other."
        )
        if tally.feasible or answer.violation != tally.best_violation:  # x is a noisy consensus
            remark = (
                f"x misses a constraint by {answer.violation:.3g}, and the tolerance is "
                f"{tally.tolerance:g}. Under noise, give Terms a looser one."
            )
    elif stop.ending in (Ending.TARGET, Ending.INTERRUPTED):
        success = stop.ending is Ending.TARGET
    elif state.diverged and verdict is not Verdict.MINIMUM and stop.ending is not Ending.FAILED:
        remark = "A run diverged, so the objective may be unbounded."
    elif context.limits.target is not None:
        remark = "The target was not reached."
    elif verdict is Verdict.MINIMUM:
        success = True
        if stop.ending is not Ending.CONVERGED:
            remark = "A run had converged before, and x is its checked minimum."
    elif verdict is not Verdict.OPEN:
        remark = _DOUBTS[verdict]
    is_known = state.truncation is not None and math.isfinite(answer.energy)
    is_known = is_known and not state.is_clearly_below(answer.energy, state.truncated_at)
    return Result(
        x=answer.point,
        fun=run.sign * answer.energy,
        nfev=context.evaluator.evaluations,
        nit=tally.steps,
        success=success,
        message=" ".join(filter(None, [stop.message, remark, answer.note])),
        history=state.history(run.sign),
        violation=answer.violation,
        failures=context.evaluator.failures,
        truncation_error=state.truncation if is_known else None,
    )
