"""An image that is sampled anew when the view changes, so that zooming adds detail."""

from collections.abc import Callable
from typing import Any

from matplotlib.image import AxesImage

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.plot.view import View


class ViewImage(AxesImage):
    """Shows what `sample` returns for the grid of a view."""

    def __init__(self, view: View, sample: Callable[[], Array], zorder: float = 0) -> None:
        # In the layout, the part that is out of view would squeeze zoomed axes.
        super().__init__(
            view.ax, origin="lower", in_layout=False, interpolation="nearest", zorder=zorder
        )
        self._view, self._sample, self._sampled = view, sample, view.grid
        self.set_data(sample())
        self.set_extent(self.get_extent())

    def get_extent(self) -> tuple[float, float, float, float]:
        """Return the sampled part of the domain, as left, right, bottom, top."""
        (left, bottom), (right, top) = self._sampled.box
        return left, right, bottom, top

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """Render the part of the domain that is in view."""
        if self._view.follow(magnification) is not self._sampled:
            self._sampled = self._view.grid
            self.set_data(self._sample())
        return super().make_image(renderer, magnification, unsampled)
