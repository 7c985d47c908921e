import numpy as np
import pytest
import scipy.sparse

import psas_control as psas
from tests.plants import paper_system


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("links", "cause"),
    [
        (np.ones((2, 2)), r"shape \(4, 4\)"),
        (np.full((4, 4), np.nan), "NaN"),
        (1j * np.eye(4), "complex"),
    ],
)
def test_a_coupling_that_does_not_fit_is_refused(form, links, cause):
    with pytest.raises(ValueError, match=f"state_coupling .*{cause}"):
        psas.Network([paper_system()] * 2, form(links))


@pytest.mark.parametrize("systems", [[], paper_system(), [paper_system(), "other"]])
def test_only_a_list_of_systems_is_stacked(systems):
    with pytest.raises(TypeError, match="list of one or more"):
        psas.Network(systems)
