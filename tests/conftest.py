import os

# Some tests write HDF5 files. With the binary wheel, h5py imports only before PETSc does.
import h5py  # noqa: F401
import pytest

import dolfinx_multimesh  # noqa: F401 (loads MPI before any test imports DOLFINx)

# Some tests start three ranks, which Open MPI would refuse on two cores.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")


@pytest.fixture(params=["direct", "multigrid"])
def solver(request, monkeypatch):
    """Small operators go the way of large ones too, with no factorisation to fall back on."""
    if request.param == "multigrid":
        module = "dolfinx_multimesh.spectral.spectrum"
        monkeypatch.setattr(f"{module}.is_small", lambda _: False)
        monkeypatch.setattr(f"{module}.can_factorise", lambda _, **__: False)
