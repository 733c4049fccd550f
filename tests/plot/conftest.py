"""What the tests of the plots share."""

import io

import matplotlib.pyplot as plt
import pytest
from matplotlib.text import Text


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def texts():
    """All the text of a figure, which is rendered so that bad mathematics would raise."""

    def rendered(figure):
        figure.savefig(io.BytesIO(), dpi=30)
        return {text.get_text() for text in figure.findobj(Text) if text.get_visible()}

    return rendered
