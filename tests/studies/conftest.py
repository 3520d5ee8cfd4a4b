import pytest

from jaxdfo.studies.store import ledger


@pytest.fixture
def undrawn(monkeypatch):
    """Store a study without its picture, which takes longer than a small study does."""
    monkeypatch.setattr(ledger, "save_plot", lambda *_: None)
