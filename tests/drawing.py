"""A cheaper way to save figures, for tests that are not about how they look."""

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def sketches(monkeypatch):
    """Render figures small and without laying them out, which is most of the cost of a report."""
    save = Figure.savefig

    def sketch(figure, *args, **options):
        figure.set_layout_engine(None)
        save(figure, *args, **options | {"dpi": 40})

    monkeypatch.setattr(Figure, "savefig", sketch)
