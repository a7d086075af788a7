import numpy as np
import pytest

from pymc_vbdiag.jit.statements import Unsupported
from pymc_vbdiag.laplace.sparse import triangular
from pymc_vbdiag.laplace.sparse.triangular import overwrite_upper


def refuse(name):
    raise Unsupported(name)


@pytest.mark.parametrize("lookup", [triangular.fortran_routine, refuse])
def test_the_three_routines_invert_a_matrix_and_notice_a_saddle(lookup, monkeypatch):
    monkeypatch.setattr(triangular, "fortran_routine", lookup)
    matrix = np.cov(np.random.default_rng(0).normal(size=(40, 90)))
    upper = np.triu(matrix)
    assert all(overwrite_upper(name, upper) for name in ("dpotrf", "dtrtri", "dlauum"))
    np.testing.assert_allclose(upper, np.triu(np.linalg.inv(matrix)), atol=1e-10)
    assert not overwrite_upper("dpotrf", matrix - np.eye(40))


def test_a_view_with_other_strides_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        overwrite_upper("dpotrf", np.eye(6)[::2, ::2])
