import numpy as np
import pytest

import psas_control as psas
from psas_control.policy import Weight
from psas_control.synthesis.select import Fault, select
from tests.plants import spring


def weighing(weights):
    return lambda name: (Fault(f"{name} has fault {k}", w) for k, w in enumerate(weights[name]))


def refusal(fault):
    return psas.InfeasibleError(str(fault), "a remedy")


def test_the_search_ends_at_the_first_candidate_without_a_fault():
    names = iter("abc")
    selection = select(names, [weighing({"a": [Weight.SPARE], "b": []})])
    assert selection.winner() == "b" and list(names) == ["c"]
    assert [str(fault) for fault in selection[0].faults] == ["a has fault 0"]


@pytest.mark.parametrize("seed", range(20))
def test_checks_that_stop_early_find_the_winner_of_a_full_search(seed):
    rng = np.random.default_rng(seed)
    weights = [rng.choice(list(Weight), rng.integers(1, 5), p=[0.6, 0.3, 0.1]) for _ in range(8)]
    costs = [each.sum() for each in weights]
    selection = select(range(8), [weighing(weights)])
    assert selection.winner() == np.argmin(costs) and selection.least_cost == min(costs)


def test_a_refusal_names_the_nearest_miss():
    def is_stable(peak):
        if peak is None:
            yield Fault("it is unstable")

    def is_small(peak):
        yield Fault(f"it takes {peak}", size=peak)

    with pytest.raises(psas.InfeasibleError, match=r"^it takes 3; a remedy$"):
        select([None, 5, 3, None, 4], [is_stable, is_small]).winner(refusal)


def test_a_candidate_that_cannot_be_built_loses_alone():
    assert select([0.0, 2.0], build=lambda x: np.linalg.inv([[x]])).winner() == 0.5


def test_a_refusal_from_the_supply_counts_only_if_nothing_else_is_known():
    def supply(names):
        yield from names
        raise psas.InfeasibleError("there are no more")

    assert select(supply("a"), [weighing({"a": [Weight.PROMISED]})]).winner() == "a"
    with pytest.raises(psas.InfeasibleError, match="a has fault"):
        select(supply("a"), [weighing({"a": [Weight.REQUIRED]})]).winner(refusal)
    with pytest.raises(psas.InfeasibleError, match="no more"):
        select(supply("")).winner(refusal)


def test_a_warning_from_deep_in_a_search_points_at_the_callers_line():
    with pytest.warns(psas.PsasWarning, match="10 %") as caught:
        psas.synthesize(spring(), period=20, amplitude=1, dt=0.4)
    assert {each.filename for each in caught} == {__file__}
