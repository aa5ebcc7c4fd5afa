"""Pictures, as Matplotlib figures."""

from .event import event_figure
from .slices import ratio_figure, three_slices
from .study import study_figures
from .views import three_views

__all__ = ["event_figure", "ratio_figure", "study_figures", "three_slices", "three_views"]
