import numpy as np
import pytest

from pymc_vbdiag.core import memory

resource = pytest.importorskip("resource")


def test_a_ulimit_caps_a_request(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, resource.RLIM_INFINITY))
    with pytest.raises(ValueError, match=r"fits in 0\.001 GB"):
        memory.require_room(10**6, "draws", "")


@pytest.mark.parametrize("name", ["CONTAINER_LIMIT", "OLDER_CONTAINER_LIMIT"])
def test_a_container_caps_the_memory_unless_it_has_no_limit(monkeypatch, tmp_path, name):
    monkeypatch.setattr(memory, name, path := tmp_path / "limit")
    path.write_text("max\n")
    assert 1e6 < memory.total_memory() < np.inf
    path.write_text("1000000\n")
    assert memory.total_memory() == 1e6
