import pytest


@pytest.fixture(autouse=True)
def approximate(request, monkeypatch):
    """These cases are so small that one dense solve would be chosen, which would test nothing."""
    if request.module.__name__ != "tests.solvers.test_choice":
        monkeypatch.setattr("xr_objmap.solvers.choice._fits", lambda count: False)
